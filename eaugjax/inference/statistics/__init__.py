"""What both tests share: the F test, tails, multiplicity, and models of the rows."""
