"""Write the example files: 300 made-up people, and 360 SNPs on three chromosomes.

    python examples/make.py

Height has an effect at rs1037 on chromosome 1 and a weaker one at rs1293 on chromosome 3.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

HERE = Path(__file__).parent
PEOPLE, CHROMOSOMES, SNPS_EACH = 300, 3, 120
LINKAGE = 0.985  # the correlation of neighbouring SNPs' liabilities
SPACING = 10_000


def haplotypes(rng):
    liability = rng.standard_normal((PEOPLE, SNPS_EACH))
    for snp in range(1, SNPS_EACH):
        fresh = np.sqrt(1 - LINKAGE**2) * liability[:, snp]
        liability[:, snp] = LINKAGE * liability[:, snp - 1] + fresh
    return (liability > 0.4).astype("int8")


def main():
    rng = np.random.default_rng(2)
    genotypes = np.hstack([haplotypes(rng) + haplotypes(rng) for _ in range(CHROMOSOMES)])
    names = [f"rs{1000 + k}" for k in range(genotypes.shape[1])]
    ids = [f"p{k + 1}" for k in range(PEOPLE)]
    places = {
        "chromosome": np.repeat(np.arange(CHROMOSOMES) + 1, SNPS_EACH).astype(str),
        "bp_position": np.tile(np.arange(SNPS_EACH) * SPACING + SPACING // 2, CHROMOSOMES),
        "allele_1": ["A"] * len(names),
        "allele_2": ["G"] * len(names),
    }
    to_bed(HERE / "study.bed", genotypes, {"fid": ids, "iid": ids, "sid": names, **places})

    age, sex = rng.integers(20, 70, PEOPLE), rng.choice(["f", "m"], PEOPLE)
    height = 165 + 11 * (sex == "m") - 0.05 * age + rng.normal(0, 5, PEOPLE)
    height += 4 * genotypes[:, 37] + 2.5 * genotypes[:, 293]
    traits = pd.DataFrame({"height": height.round(1), "age": age, "sex": sex})
    with_ids = pd.DataFrame({"FID": ids, "IID": ids}).join(traits)
    with_ids.to_csv(HERE / "traits.txt", sep=" ", index=False)

    # Six genes of three SNPs each, far enough apart to be told from each other.
    kept = [first + k for first in (36, 100, 140, 210, 292, 350) for k in range(3)]
    columns = [names[k] for k in kept]
    traits.join(pd.DataFrame(genotypes[:, kept], columns=columns)).to_csv(
        HERE / "data.csv", index=False
    )
    genes = [f"gene{k // 3 + 1}" for k in range(len(kept))]
    pd.DataFrame({"column": columns, "group": genes}).to_csv(HERE / "groups.csv", index=False)
    write_expression(genotypes, ids, rng)


def write_expression(genotypes, ids, rng):
    """Six genes, each at a SNP. The first has two effects nearby, and the fourth has one."""
    at = np.array([30, 90, 150, 210, 270, 330])
    values = rng.standard_normal((len(at), PEOPLE))
    values[0] += 0.9 * genotypes[:, 15] - 0.7 * genotypes[:, 45]
    values[3] += 0.6 * genotypes[:, 205]
    ends = at % SNPS_EACH * SPACING
    table = pd.DataFrame({"#chr": at // SNPS_EACH + 1, "start": ends - 1, "end": ends})
    table["gene"] = [f"GENE{k + 1}" for k in range(len(at))]
    table = table.join(pd.DataFrame(values.round(2), columns=ids))
    table.to_csv(HERE / "expression.bed", sep="\t", index=False)


if __name__ == "__main__":
    main()
