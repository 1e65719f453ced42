import gc
import os

import jax
import matplotlib
from hypothesis import settings

# Compiling is most of the tests' time, and these flags cut it by 40%. XLA aborts on a flag
# that it does not know, hence the version. `XLA_FLAGS= make test` runs with its defaults.
if jax.__version_info__[:2] == (0, 10):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1",
    )
gc.set_threshold(200_000, 50, 100)  # Tracing makes many objects that live on, and each collection walks them all.
jax.config.update("jax_enable_x64", True)
os.environ["SMOOTHJAX_NO_CACHE"] = "1"  # The tests of the command leave the user's cache folder alone.
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
