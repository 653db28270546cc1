"""The settings of a run, and the figures that it has measured."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from programs import say
from readers import Timing

Figures = dict[str, dict[str, float]]


@dataclass
class Run:
    binary: Path
    work: Path
    scale: float
    sections: set[str]
    readers: set[str]
    targets: set[str]
    keep: bool
    retime: bool
    # By name, such as "bulk/debezium/kafka".
    figures: Figures = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def scaled(self, count: int, least: int = 1) -> int:
        return max(least, round(count * self.scale))

    def record(self, name: str, **values: float) -> None:
        say(f"{name}: " + ", ".join(f"{key} {value:,.{0 if value > 999 else 2}f}" for key, value in values.items()))
        self.figures[name] = values
        self.save()

    def record_timing(self, name: str, timing: Timing) -> None:
        self.record(name, **asdict(timing))

    def open(self) -> None:
        """Takes up the figures that earlier runs of the same scale left in the work folder."""
        self.work.mkdir(parents=True, exist_ok=True)
        if (self.work / "figures.json").exists():
            saved = json.loads((self.work / "figures.json").read_text())
            if self.retime or saved["scale"] == self.scale:
                self.scale, self.figures = saved["scale"], saved["figures"]
        self.save()

    def save(self) -> None:
        (self.work / "figures.json").write_text(json.dumps({"scale": self.scale, "figures": self.figures}))
