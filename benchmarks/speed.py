"""smoothjax beside its peers."""

import tempfile

from benchmarks.report import header, row, run

COLUMNS = ("work", "library", "wall s", "CPU s", "compile s", "peak MB", "error", "peer's wall / ours")


def line(work, name, found, ratio=""):
    row(
        work,
        name,
        found["wall"],
        found["cpu"],
        found["compile"],
        round(found["peak_mb"]),
        found.get("error", ""),
        ratio,
    )


def compare(work, peers, variants):
    for peer in peers:
        line(work, f"{peer['peer']} {peer['version']}, {peer['dtype']}", peer)
    for label, arguments in variants.items():
        ours = run("ours", *arguments)
        line(work, f"smoothjax, {label}", ours, ", ".join(f"{peer['wall'] / ours['wall']:.1f}" for peer in peers))


def main(options):
    header("Particle smoothers: T 101, M 2000, N 100", *COLUMNS)
    for problem in ("linear", "tanh", "student"):
        peers = [run("peers.with_particles", problem, python=options.particles_python)]
        variants = {"float32": [problem]}
        if problem != "student":
            peers.append(run("peers.with_cuthbert", problem))
            variants |= {"float64": [problem, "--dtype=float64"], "float32, two devices": [problem, "--devices=2"]}
        if problem == "linear":
            variants["float32, written as `F @ x`"] = [problem, "--matrices"]
        compare(problem, peers, variants)
        if problem != "student":
            line(problem, "the floor, float32", run("ours", problem, "--work=floor"))

    header("Kalman smoothers: 4 states", *COLUMNS)
    peers = [run(f"peers.with_{peer}", "long") for peer in ("statsmodels", "dynamax", "cuthbert")]
    compare("T 100,000", peers, {"float64": ["long", "--dtype=float64"]})
    line("the same with 10% missing", "smoothjax, float64", run("ours", "long", "--dtype=float64", "--gaps"))
    for dtype in ("float64", "float32"):
        peers = [run("peers.with_dynamax", "many", f"--dtype={dtype}")]
        compare("1000 series of 100", peers, {dtype: ["many", f"--dtype={dtype}"]})

    header("The first call, float32", "work", "s", "s from the compilation cache")
    for problem in ("linear", "tanh"):
        with tempfile.TemporaryDirectory() as cache:
            row(problem, *(run("ours", problem, "--calls=1", f"--cache={cache}")["first"] for _ in range(2)))
