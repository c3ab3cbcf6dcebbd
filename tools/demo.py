"""`make demo`: run the README's first example exactly as it is printed, and save its picture."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
plt.savefig("demo.png", dpi=120)
print("The picture is in demo.png.")
