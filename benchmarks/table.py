"""The printed form of the measurements."""


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def break_even(record, peer):
    """Return the number of data sets at which jaxreg, compilation counted, overtakes the peer."""
    if record["compile"] < 0.3:
        return "-"  # An earlier measurement paid for the compilation.
    gain = peer["seconds"] - record["seconds"]
    return f"{int(record['compile'] / gain) + 1:,}" if gain > 0 else "never"


def ratio(record, peer):
    value = peer["seconds"] / record["seconds"]
    return f"{value:,.0f}×" if value >= 100 else f"{value:.3g}×"


def verdict(record, peer):
    reached = peer["seconds"] / record["seconds"]
    return ", ".join(
        f"{kind} {peer[kind]:.3g} {'met' if reached >= peer[kind] else 'MISSED'}"
        for kind in ("floor", "goal")
        if peer[kind]
    )


def describe(record):
    lines = [
        f"{record['label']}: {duration(record['seconds'])} each of {record['count']:,}, "
        f"{record['cores']:.1f} cores, compile {record['compile']:.1f} s, "
        f"peak {record['megabytes']:.0f} MB"
    ]
    if limit := record["max_megabytes"]:
        lines[0] += f" (limit {limit} {'met' if record['megabytes'] <= limit else 'MISSED'})"
    if "single" in record:
        first, warm = duration(record["single_first"]), duration(record["single"])
        lines.append(f"  one eager call: first {first}, warm {warm}")
    for peer in record["peers"]:
        if peer["seconds"] is None:
            lines.append(f"  {peer['label']}: absent")
            continue
        parts = [
            ratio(record, peer),
            f"{duration(peer['seconds'])} each",
            f"{peer['cores']:.1f} cores",
            f"overtaken at {break_even(record, peer)}",
            f"difference {peer['difference']:.0e}" if "difference" in peer else "",
            verdict(record, peer),
        ]
        lines.append(f"  {peer['label']}: {', '.join(filter(None, parts))}")
    return "\n".join(lines + [f"  {note}" for note in record["notes"]])
