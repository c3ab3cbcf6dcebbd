"""`make demo`: run the README's first example exactly as it is printed, and save its picture."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
plt.switch_backend("agg")  # a window would wait to be closed, and take the figure with it
warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
plt.savefig("demo.png", dpi=120)
print("The picture is in demo.png.")
