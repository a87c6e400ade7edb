"""Run the tutorials as the site is built, and put each block's output and figures after it."""

import contextlib
import io
import pathlib
import re
import warnings

import matplotlib.pyplot as plt

plt.switch_backend("agg")


def run(app, name, source):
    if not name.startswith("tutorials/"):
        return
    folder, names, figures = pathlib.Path(app.srcdir) / "_generated", {}, []

    def with_output(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            with warnings.catch_warnings(record=True) as caught:
                exec(compile(block[1], name, "exec"), names)
        said = "".join(f"{one.category.__name__}: {one.message}\n" for one in caught)
        said += printed.getvalue()
        parts = [block[0], f"```text\n{said}```"] if said else [block[0]]
        for number in plt.get_fignums():
            figures.append(f"{pathlib.Path(name).name}-{len(figures)}.png")
            plt.figure(number).savefig(folder / figures[-1], dpi=110)
            parts.append(f"![The figure that this code draws](/_generated/{figures[-1]})")
        plt.close("all")
        return "\n\n".join(parts)

    source[0] = re.sub(r"^```python\n(.*?)^```", with_output, source[0], flags=re.M | re.S)


def setup(app):
    app.connect("source-read", run)
