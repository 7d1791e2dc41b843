"""Reading a million rows in each text format, beside the fastest plain way to parse the same file."""

import csv
import datetime
import json
import re
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import growth

SAMPLES = 1_000_000
START = datetime.datetime(2024, 3, 1, 12)


def moment(seconds):
    return (START + datetime.timedelta(seconds=seconds)).isoformat(timespec="milliseconds")


def record(t, x, u):
    return f'{{"time": {t:.3f}, "x": {x:.6f}, "u": {u:.6f}, "enabled": true}}'


def with_csv(file, delimiter=","):
    return [
        [float(cell.replace(",", ".") or "nan") for cell in row[1:]]
        for row in list(csv.reader(file, delimiter=delimiter))[1:]
    ]


def with_regex(file):
    number = re.compile(r"-?\d+\.\d+")
    return [list(map(float, number.findall(line))) for line in file]


# The start of the file, each row's text, the end, and the standard library's way to read it.
FORMATS = {
    "CSV": ("time,x,u\n", lambda t, x, u: f"{t:.3f},{x:.6f},{u:.6f}\n", "", with_csv),
    "Decimal commas": (
        "time;x;u\n",
        lambda t, x, u: f"{t:.3f};{x:.6f};{u:.6f}\n".replace(".", ","),
        "",
        partial(with_csv, delimiter=";"),
    ),
    "ISO dates": ("time,x,u\n", lambda t, x, u: f"{moment(t)},{x:.6f},{u:.6f}\n", "", with_csv),
    "One topic a row": ("__time,x,u\n", lambda t, x, u: f"{t:.4f},{x:.6f},\n{t + 2e-4:.4f},,{u:.6f}\n", "", with_csv),
    "Serial stamps": ("t,x,u\n", lambda t, x, u: f"{moment(t)[11:]} -> {t * 1e3:.0f},{x:.6f},{u:.6f}\n", "", with_csv),
    "`name:value`": ("", lambda t, x, u: f"time:{t:.3f},x:{x:.6f},u:{u:.6f}\n", "", with_regex),
    "Both": ("", lambda t, x, u: f"{moment(t)[11:]} -> t:{t:.3f} x:{x:.6f} u:{u:.6f}\n", "", with_regex),
    "JSON Lines": ("", lambda *row: record(*row) + "\n", "", lambda file: list(map(json.loads, file))),
    "JSON": ("[", lambda *row: record(*row) + ",\n", "{}]", json.load),
}


def plainly(name, path):
    def read():
        with open(path) as file:
            return len(FORMATS[name][3](file))

    return read


def report():
    log = growth.encoder_log(SAMPLES)
    print(f"| {SAMPLES:,} samples | Upright | Standard library, unchecked |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log")
        for name, (start, line, end, _) in FORMATS.items():
            with open(path, "w") as file:
                file.write(start)
                file.writelines(map(line, log.time, log.states["x"], log.inputs["u"]))
                file.write(end)
            sides = (partial(growth.reading, path), partial(plainly, name, path))
            print(f"| {name} | {' | '.join(map(growth.cell, sides))} |", flush=True)


if __name__ == "__main__":
    report()
