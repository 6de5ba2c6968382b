import re
from pathlib import Path

import eaugjax as ea

LAYERS = ["solver", "geometry", "sampling", "inference", "io", "plot", "cli"]


def test_imports_point_one_way():
    root = Path(ea.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py", root / "__main__.py"}:
        own = path.relative_to(root).parts[0].removesuffix(".py")
        allowed = LAYERS[: LAYERS.index(own) + 1] if own in LAYERS else []
        used = re.findall(r"^from eaugjax(?:\.| import )([a-z]\w*)", path.read_text(), re.MULTILINE)
        assert set(used) <= set(allowed), path
