"""The same reversal on one model in three dtypes."""

from collections.abc import Iterator

from benchmarks.common import Bench, Row, time_ratio


def run(bench: Bench) -> Iterator[Row]:
    folder = bench.edited("GPT-2", 50, [3])
    single = bench.reversal(folder, 5, layers=[3]).seconds
    for dtype in ("bfloat16", "float16"):
        half = bench.reversal(folder, 5, dtype, layers=[3]).seconds
        yield time_ratio(f"GPT-2: a reversal of 5 facts in {dtype}, against float32", single, half)
