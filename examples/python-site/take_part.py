"""A minimal site in Python, to show the protocol. It keeps nothing on disk and never retries.

Generate the stubs first, from the repository's root:

    python -m grpc_tools.protoc -I proto --python_out=examples/python-site \
        --grpc_python_out=examples/python-site proto/cokg/v1/*.proto
    touch examples/python-site/cokg/__init__.py    # or an installed cokg would hide them

It handles studies whose parameters are plain floats, with any strategy but `fused`.
"""

import json
import sys
import tomllib
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from cokg.v1 import coordinator_pb2 as calls
from cokg.v1 import coordinator_pb2_grpc, posterior_pb2
from numpy.typing import NDArray
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

NOISE_SHARE = 1e-3


def objective(point: NDArray[np.float64]) -> float:
    """Stand in for the real experiment."""
    return float(((point - 0.4) ** 2).sum())


def connect(kit_path: Path) -> Any:
    """Open a mutual-TLS channel with a kit from `cokg-server invite`."""
    kit = tomllib.loads(kit_path.read_text(encoding="utf-8"))
    credentials = grpc.ssl_channel_credentials(
        kit["authority"].encode(), kit["key"].encode(), kit["certificate"].encode()
    )
    channel = grpc.secure_channel(kit["servers"][0].removeprefix("https://"), credentials)
    return coordinator_pb2_grpc.CoordinatorStub(channel)


def posterior(
    points: NDArray[np.float64], values: list[float], candidates: NDArray[np.float64]
) -> Any:
    """Describe this site's belief on the candidates."""
    kernel = Matern(0.5 * np.ptp(candidates, axis=0), nu=2.5)
    model = GaussianProcessRegressor(kernel, alpha=NOISE_SHARE, optimizer=None, normalize_y=True)
    mean, covariance = model.fit(points, values).predict(candidates, return_cov=True)
    return posterior_pb2.Posterior(
        mean=mean,
        noise_variance=NOISE_SHARE * np.var(values),
        records=len(values),
        dense=posterior_pb2.DenseCovariance(entries=covariance.ravel()),
    )


def main() -> None:
    """Take part until the study is done, and print its answer."""
    coordinator = connect(Path(sys.argv[1]))
    brief = coordinator.Join(calls.JoinRequest()).brief
    low, high = np.array([(p.range.low, p.range.high) for p in brief.parameters]).T
    points = np.random.default_rng().uniform(low, high, (max(brief.warmup, 2), len(low)))
    values = [objective(point) for point in points]
    progress = calls.Progress()
    while True:
        reply = coordinator.Next(calls.NextRequest(progress=progress, wait_milliseconds=20_000))
        match reply.WhichOneof("instruction"):
            case "survey":
                belief = posterior(
                    points, values, np.reshape(reply.survey.candidates, (-1, len(low)))
                )
                coordinator.Report(
                    calls.ReportRequest(
                        progress=progress, round=reply.survey.round, posterior=belief
                    )
                )
            case "assignment":
                points = np.vstack([points, reply.assignment.point])
                values.append(objective(points[-1]))
                progress.finished_round = reply.assignment.round
            case "done":
                coordinator.Leave(calls.LeaveRequest())
                print(json.dumps({"point": list(reply.done.point), "evaluations": len(values)}))
                return


if __name__ == "__main__":
    main()
