"""The manual's tables of step times. ``network.py --table NAME`` measures one."""

from collections.abc import Mapping
from typing import NamedTuple

from harness.accuracy_rows import TABLES
from harness.records import Result
from harness.table import Table, markdown


class Timing(NamedTuple):
    """``links`` and ``rows`` map a heading or a label to a link or a contender."""

    flags: str
    links: dict[str, str]
    rows: dict[str, str]


_PEERS = {
    "No communication": "no communication",
    "DDP, PowerSGD rank 4": "DDP, PowerSGD rank 4",
}
TIMINGS = {
    "resnet": Timing(
        "--model resnet --ranks 8 --steps 3 --repeats 3",
        {"ms per step at 10 Mbit/s": "10mbit"},
        {row: row for row in TABLES["resnet"].rows},
    ),
    "cifar": Timing(
        "--model cifar --steps 50 --repeats 3",
        {"ms per step": "10mbit"},
        {row: row for row in TABLES["cifar"].rows},
    ),
    "perceptron": Timing(
        "--repeats 3",
        {"ms on loopback": "loopback", "ms at 1 Gbit/s": "1gbit", "ms at 100 Mbit/s": "100mbit"},
        {
            "No communication": "no communication",
            **{name: name for name in ("DDP", "DDP, fp16 hook", "DDP, PowerSGD rank 4")},
            "Decent-DP": "Decent-DP",
            "`SPPDM`, rounds of 4 bits": "SPPDM, rounds",
            "The same with `compile=True`": "SPPDM, rounds, compiled",
            "`SPPDM`, one average": "SPPDM",
            "`SPPDM`, one peer, 4 bits": "SPPDM, one peer, 4 bits",
            "DDP, `quantized_hook`": "DDP, quantized hook",
            "`PairwiseSGD`": "PairwiseSGD",
            '`PairwiseSGD`, `topology="all"`': "PairwiseSGD, all",
            "`PairwiseSGD`, `interval=8`, `delay=1`": "PairwiseSGD, interval 8, delay 1",
        },
    ),
    "delay": Timing(
        "--model transformer --one-per-core --repeats 3",
        {"ms at 25 Mbit/s": "25mbit", "ms with a 100 ms round trip": "100ms"},
        {
            **_PEERS,
            "`interval=8`, `delay=0`": "PairwiseSGD, interval 8",
            "`interval=8`, `delay=1`": "PairwiseSGD, interval 8, delay 1",
            "`interval=8`, `delay=2`": "PairwiseSGD, interval 8, delay 2",
        },
    ),
    "latency": Timing(
        "--hidden 32 --ranks 8 --steps 4 --repeats 3",
        {"ms per step": "20ms"},
        {
            "DDP": "DDP",
            "DDP, PowerSGD rank 4": "DDP, PowerSGD rank 4",
            "`SPPDM`, rounds of 4 bits": "SPPDM, rounds",
            "DDP, `quantized_hook`": "DDP, quantized hook",
            "`PairwiseSGD`": "PairwiseSGD",
            '`PairwiseSGD`, `topology="all"`': "PairwiseSGD, all",
        },
    ),
}
BESIDE_ACCURACY = ("cifar", "resnet")
"""These are a column in the table of accuracy of the same name."""


def command(name: str, link: str) -> str:
    return f"python benchmarks/network.py --table {name} --links {link}"


def on_first_link(name: str, results: Mapping[str, Result]) -> Result:
    """The time and the bytes of each contender that has been measured on the table's first link."""
    link = next(iter(TIMINGS[name].links.values()))
    return results.get(command(name, link), {})


def cells(name: str, results: Mapping[str, Result], row: str) -> dict[str, str]:
    """A row's median on each link."""
    timing = TIMINGS[name]
    times = {}
    for heading, link in timing.links.items():
        measured = results.get(command(name, link), {}).get(timing.rows[row])
        times[heading] = f"{measured['ms']:,.0f}" if measured else "not run"
    return times


def timing_markdown(name: str, results: Mapping[str, Result]) -> str:
    """The bytes are those that the first link's interface counted."""
    timing = TIMINGS[name]
    rows = []
    first = on_first_link(name, results)
    for row, contender in timing.rows.items():
        sent = f"{first[contender]['mb']:.2f}" if contender in first else "not run"
        rows.append({"Method": row, **cells(name, results, row), "MB per rank and step": sent})
    return markdown(rows)


def accuracy_markdown(name: str, table: Table, results: Mapping[str, Result]) -> str:
    """A table of accuracy. If its rows have been timed, that replaces their number of seeds."""
    if name not in BESIDE_ACCURACY:
        return table.markdown(results)
    return markdown([table.cells(results, row) | cells(name, results, row) for row in table.rows])
