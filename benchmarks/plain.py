"""The obvious implementation: the paper's method in plain PyTorch, under a per-event Faust agent.

`python -m benchmarks.plain BROKER TOPIC` runs the agent, and prints its count every 1,000 rows.
"""

import json
import sys
import tempfile
from collections import deque

import numpy as np
import torch


class PlainDetector:
    def __init__(self, reference: np.ndarray):
        self._reference = torch.tensor(reference, dtype=torch.float32)
        layers = torch.nn.Linear(reference.shape[1], 64), torch.nn.ReLU(), torch.nn.Linear(64, 1)
        self._network = torch.nn.Sequential(*layers)
        self._adam = torch.optim.Adam(self._network.parameters(), 1e-3)
        self._strides = deque(self._reference[:200].split(10), 20)
        self._rows, self.statistic = [], 0.0

    def update(self, row) -> None:
        self._rows.append(row)
        if len(self._rows) < 10:
            return
        self._strides.append(torch.from_numpy(np.array(self._rows, np.float32)))
        window, self._rows = torch.cat(list(self._strides)), []
        drawn = self._reference[torch.randint(len(self._reference), (200,))]
        for stream, normal in zip(window[::2].split(50), drawn[:100].split(50), strict=True):
            self._adam.zero_grad()
            outputs = self._network(torch.cat([stream, normal]))[:, 0]
            labels = (torch.arange(100) < 50).float()
            torch.nn.functional.binary_cross_entropy_with_logits(outputs, labels).backward()
            self._adam.step()
        with torch.no_grad():
            eta = self._network(window[1::2]).mean() - self._network(drawn[100:]).mean()
        self.statistic = max(self.statistic + eta.item() - 0.1, 0)


def main(broker: str, topic: str) -> None:
    import faust

    detector = PlainDetector(np.random.default_rng(0).normal(size=(5000, 100)))
    with tempfile.TemporaryDirectory() as scratch:
        app = faust.App("plain", broker=f"kafka://{broker}", datadir=scratch, web_enabled=False)

        @app.agent(app.topic(topic, value_serializer="raw"))
        async def detect(values):
            async for count, value in values.enumerate(1):
                detector.update(json.loads(value))
                if count % 1000 == 0:
                    print(f"read {count}", file=sys.__stdout__, flush=True)

        faust.Worker(app, loglevel="error").execute_from_commandline()


if __name__ == "__main__":
    main(*sys.argv[1:])
