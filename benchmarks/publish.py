"""Write saved measurements into the docs: ``python -m benchmarks.publish results.json``."""

import itertools
import json
import pathlib
import re
import sys

from matplotlib.figure import Figure

from benchmarks.table import break_even, duration, ratio

DOCS = pathlib.Path(__file__).parents[1] / "docs"
# Grids of sizes are for finding regressions; a reader needs only a case of each method.
UNPUBLISHED = re.compile(r".*-scaling|sur-grid-.*|qr")
HEADLINES = {
    "influence": "influence measures",
    "huber": "Huber",
    "lasso": "LASSO",
    "spline-gcv": "GCV spline",
    "lts": "LTS",
    "mcd": "MCD",
    "mm": "MM",
    "sur": "SUR",
    "checks": "residual checks",
    "cone": "cone programs",
}


def markdown(header, rows):
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def measured(record):
    return [peer for peer in record["peers"] if peer["seconds"] is not None]


def own_columns(record):
    return [duration(record["seconds"]), f"{record['cores']:.1f}", f"{record['compile']:.1f} s"]


def remarks(record):
    return "; ".join(record["notes"])


def processes(records):
    rows = [
        [
            r["label"],
            duration(r["seconds"]),
            p["label"],
            duration(p["seconds"]),
            f"**{ratio(r, p)}**",
        ]
        for r in records
        for p in measured(r)
    ]
    return markdown(["program", "jaxreg", "peer", "its time", "ratio"], rows)


def against_peers(records):
    header = "job", "fits", "each", "cores", "compile", "one call", "peer", "its time (cores)"
    rows = []
    for record in filter(measured, records):
        single = duration(record["single"]) if "single" in record else ""
        own = [record["label"], f"{record['count']:,}", *own_columns(record), single]
        for peer in measured(record):
            theirs = f"{duration(peer['seconds'])} ({peer['cores']:.1f})"
            outcome = f"**{ratio(record, peer)}**", break_even(record, peer)
            rows.append([*own, peer["label"], theirs, *outcome])
            own = [""] * len(own)
    notes = [f"- {r['label']}: {remarks(r)}." for r in records if measured(r) and remarks(r)]
    return markdown([*header, "ratio", "overtakes at"], rows) + "\n\n" + "\n".join(notes)


def alone(records):
    rows = [
        [r["label"], f"{r['count']:,}", *own_columns(r), f"{r['megabytes']:,.0f}", remarks(r)]
        for r in records
        if not measured(r)
    ]
    return markdown(["job", "fits", "each", "cores", "compile", "peak MB", "remarks"], rows)


def first_calls(records):
    cells = [
        [f"`{r['label']}`", f"{r['compile'] + r['seconds']:.2f} s", duration(r["seconds"])]
        for r in sorted(records, key=lambda r: r["compile"])
    ]
    half = -(-len(cells) // 2)
    pairs = itertools.zip_longest(cells[:half], cells[half:], fillvalue=[""] * 3)
    return markdown(2 * ["method", "first call", "next calls"], [a + b for a, b in pairs])


def chart(results):
    bars = []
    for job, name in HEADLINES.items():
        record = results[job][0]
        for peer in measured(record):
            if peer["floor"]:
                bars.append(
                    (peer["seconds"] / record["seconds"], f"{name}, against {peer['label']}")
                )
    ratios, labels = zip(*sorted(bars), strict=True)
    figure = Figure(figsize=(8.5, 0.3 * len(bars) + 0.9), layout="constrained")
    axes = figure.subplots()
    drawn = axes.barh(labels, [r - 1 for r in ratios], 0.65, left=1, color="#0072B2")
    axes.bar_label(drawn, [f"{r:.1f}×" if r < 10 else f"{r:.0f}×" for r in ratios], padding=3)
    axes.set(xscale="log", xlim=(1, 2 * max(ratios)), xlabel="warm throughput over the peer's")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / "benchmarks.png", dpi=120)


def fill(name, tables):
    """Put each table between its two marks in a page of the docs."""
    page = (DOCS / name).read_text(encoding="utf-8")
    for mark, table in tables.items():
        pattern = f"(<!-- {mark} -->\n).*?(<!-- end -->)"
        page = re.sub(pattern, lambda m, table=table: f"{m[1]}{table}\n{m[2]}", page, flags=re.S)
    (DOCS / name).write_text(page, encoding="utf-8")


def main(path):
    results = json.loads(pathlib.Path(path).read_text())
    programs = "study", "sizes", "clusters", "columns", "analysis"
    apart = *programs, "first-call"
    rest = [
        record
        for job, records in results.items()
        if job not in apart and not UNPUBLISHED.fullmatch(job)
        for record in records
    ]
    tables = {
        "processes": processes([record for job in programs for record in results[job]]),
        "peers": against_peers(rest),
        "alone": alone(rest),
        "first-call": first_calls(results["first-call"]),
    }
    fill("benchmarks.md", tables)
    chart(results)


if __name__ == "__main__":
    main(sys.argv[1])
