"""Time and memory at ten times the paper's size in each direction."""

from benchmarks.report import header, row, run


def main(options):
    header("Scaling: the tanh example, float32", "verb", "T", "M", "N", "wall s", "ns a particle and step", "peak MB")
    sizes = [(101, 2000, 100), (1010, 2000, 100), (101, 20_000, 100), (101, 2000, 1000)]
    for verb, chosen in (("smooth", sizes), ("log_likelihood", sizes[:2])):
        for length, particles, repeats in chosen:
            size = f"--length={length}", f"--particles={particles}", f"--repeats={repeats}"
            found = run("ours", "tanh", f"--work={verb}", "--proposal=bootstrap", *size, "--calls=1")
            each = 1e9 * found["wall"] / (length * particles * repeats)
            row(f"`{verb}`", length, particles, repeats, found["wall"], each, round(found["peak_mb"]))
