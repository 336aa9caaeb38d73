"""Score p2xn and its peers on the scenarios, keeping the peers' slow results between runs."""

import ast
import hashlib
import inspect
import json
from importlib.metadata import version

import p2xn
from benchmarks import peers
from benchmarks.reporting import OUT
from benchmarks.scenarios import Scenario, score
from p2xn.simulate import SimulatedRegion

RIVALS = ("published", *peers.PEERS)

_KEPT = OUT / "peer_scores.jsonl"


def method_score(
    method: str, scenario: Scenario, truth: SimulatedRegion, fresh: bool = False
) -> tuple[float, float]:
    """The worst cosine and the worst amount error of one method on one region."""
    if method == "p2xn":
        model = p2xn.parafac2xn(truth.tensor, scenario.rank)
    elif method == "published":
        rank = scenario.rank + scenario.has_background
        model = p2xn.parafac2xn(truth.tensor, rank, method="published")
    else:
        return peer_score(method, scenario, truth, fresh=fresh)
    return score(truth, model.spectra, model.amounts)


def peer_score(
    peer: str, scenario: Scenario, truth: SimulatedRegion, fresh: bool = False, capped: bool = True
) -> tuple[float, float]:
    """A peer's score, reused if the data, the peer's version and our code for it are unchanged."""
    settings = (peer, version(peers.PEERS[peer].package), scenario.rank, scenario.has_background)
    digest = hashlib.sha256(truth.tensor.tobytes())
    digest.update(
        f"{settings} {capped} {ast.unparse(ast.parse(inspect.getsource(peers)))}".encode()
    )
    key = digest.hexdigest()
    kept = {} if fresh else _kept_scores()
    if key not in kept:
        factors = peers.fit(peer, truth.tensor, scenario.rank, scenario.has_background, capped)
        kept[key] = score(truth, *factors)
        OUT.mkdir(exist_ok=True)
        with _KEPT.open("a") as lines:
            lines.write(json.dumps([key, *kept[key]]) + "\n")
    return kept[key]


def _kept_scores() -> dict[str, tuple[float, float]]:
    lines = _KEPT.read_text().splitlines() if _KEPT.exists() else []
    return {key: (cosine, error) for key, cosine, error in map(json.loads, lines)}
