"""Write copies of the notebooks that carry the package, and so run in any fresh runtime.

python notebooks/build.py [FOLDER]
"""

import base64
import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
PLACE = "WHEEL = {}\n"  # the line of the first cell that a copy fills


def wheel():
    """Its name and its bytes as text."""
    with tempfile.TemporaryDirectory() as folder:
        words = ["pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, HERE.parent]
        subprocess.run([sys.executable, "-m", *words], check=True)
        (path,) = Path(folder).iterdir()
        return {path.name: base64.b64encode(path.read_bytes()).decode()}


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    filled = f"WHEEL = {json.dumps(wheel())}\n"
    for path in sorted(HERE.glob("*.ipynb")):
        notebook = json.loads(path.read_text(encoding="utf-8"))
        lines = next(cell["source"] for cell in notebook["cells"] if PLACE in cell["source"])
        lines[lines.index(PLACE)] = filled
        (folder / path.name).write_text(json.dumps(notebook, indent=1), encoding="utf-8")
        print(folder / path.name)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "dist"))
