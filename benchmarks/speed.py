"""smoothjax beside its peers."""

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
    for label, ours in variants.items():
        line(work, f"smoothjax, {label}", ours, ", ".join(f"{peer['wall'] / ours['wall']:.1f}" for peer in peers))


def in_turns(work, peers, problem, dtype, variants):
    """Each library's best of three rounds: these calls are so short that one slow second would decide the ratio."""
    calls = [(f"peers.with_{peer}", []) for peer in peers] + [("ours", flags) for flags in variants.values()]
    rounds = [[run(module, problem, f"--dtype={dtype}", *flags) for module, flags in calls] for _ in range(3)]
    best = [min(runs, key=lambda found: found["wall"]) for runs in zip(*rounds, strict=True)]
    compare(work, best[: len(peers)], dict(zip(variants, best[len(peers) :], strict=True)))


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
        compare(problem, peers, {label: run("ours", *arguments) for label, arguments in variants.items()})
        if problem != "student":
            line(problem, "the floor, float32", run("ours", problem, "--work=floor"))

    header("Kalman smoothers: 4 states", *COLUMNS)
    in_turns("T 100,000", ("statsmodels", "dynamax", "cuthbert"), "long", "float64", {"float64": []})
    line("the same with 10% missing", "smoothjax, float64", run("ours", "long", "--dtype=float64", "--gaps"))
    for dtype in ("float64", "float32"):
        variants = {dtype: [], f"{dtype}, 100 at a time": ["--batch-size=100"]}
        in_turns("1000 series of 100", ("dynamax",), "many", dtype, variants)
