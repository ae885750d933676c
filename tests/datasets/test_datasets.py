import hashlib
import http.server
import os
import socket
import threading

import numpy as np
import pooch
import pytest
from scipy import special, stats

from jaxbandit import datasets
from jaxbandit.datasets._download import PinnedFile
from jaxbandit.deconvolution import deconvolve

CONTEST = """funny,somewhat_funny,unfunny,count,caption
1,2,1,4,"Two lines,
one “joke”
"
0,0,5,5,NA
""".encode()
SCREEN = (
    b"1 well \t1 z w/o controls\t2 z w/o controls\ttarget_name\r\n"
    b"A1\t9\t9\tempty\r\nA2\t-3\t-4\tnan\r\nA3\t4\t3\tlow\r\nA4\t0.5\t-0.5\tnull\r\n"
)
real_data = pytest.mark.skipif(not os.environ.get("JAXBANDIT_DATA"), reason="no JAXBANDIT_DATA")


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(CONTEST)))
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *args):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXBANDIT_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / "cache")
    return tmp_path / "cache"


def pin(monkeypatch, port):
    """Point every data set at a loopback port."""

    def pinned(name, content):
        return PinnedFile(f"http://127.0.0.1:{port}/{name}", hashlib.sha256(content).hexdigest())

    monkeypatch.setattr(datasets, "_CONTESTS", {641: pinned("contest.csv", CONTEST)})
    monkeypatch.setattr(datasets, "_DROSOPHILA", pinned("screen.txt", SCREEN))


@pytest.fixture
def server(cache, monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.status, running.body, running.requests = 200, CONTEST, 0
        pin(monkeypatch, running.server_port)
        thread = threading.Thread(target=running.serve_forever, args=(0.01,))
        thread.start()
        yield running
        running.shutdown()
        thread.join()


@pytest.fixture
def folder(server, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBANDIT_DATA", str(tmp_path))
    return tmp_path


def test_a_contest_is_downloaded_once(server):
    for _ in range(2):
        arms = datasets.caption_contest()
        assert (arms.kind, arms.name) == ("bernoulli", "caption contest 641")
        assert arms.means.tolist() == [0.75, 0]
        assert arms.counts.tolist() == [4, 5]
        assert arms.labels.tolist() == ["Two lines,\none “joke”", "NA"]
    assert server.requests == 1


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (200, CONTEST[:20], "broke off"),
        (200, CONTEST.replace(b"1", b"2"), "fails its checksum"),
        (404, CONTEST, "answered 404"),
    ],
    ids=["cut off", "corrupt", "missing"],
)
def test_a_failed_download_leaves_nothing_and_can_be_retried(server, cache, status, body, cause):
    server.status, server.body = status, body
    with pytest.raises(datasets.DataUnavailableError, match=cause):
        datasets.caption_contest()
    assert not list(cache.iterdir())
    server.status, server.body = 200, CONTEST
    assert datasets.caption_contest().n == 2


def test_a_damaged_cache_is_replaced(server, cache):
    cache.mkdir()
    (cache / "contest.csv").write_bytes(CONTEST[:20])
    assert datasets.caption_contest().n == 2
    assert (cache / "contest.csv").read_bytes() == CONTEST


def test_a_cache_that_cannot_be_written_is_reported(server, cache):
    cache.write_text("a file where the folder belongs")
    with pytest.raises(datasets.DataUnavailableError, match="JAXBANDIT_DATA"):
        datasets.caption_contest()


def test_offline_the_error_says_which_file_to_put_where(cache, monkeypatch):
    with socket.socket() as closed:  # bound, so that the port stays ours, but not listening
        closed.bind(("127.0.0.1", 0))
        pin(monkeypatch, closed.getsockname()[1])
        with pytest.raises(datasets.DataUnavailableError, match="no connection") as raised:
            datasets.caption_contest()
        message = str(raised.value)
        assert "\n" not in message
        for part in datasets._CONTESTS[641].url, str(cache / "contest.csv"), "JAXBANDIT_DATA":
            assert part in message
        (cache / "contest.csv").write_bytes(CONTEST)
        assert datasets.caption_contest().n == 2


def test_the_data_folder_is_checked_and_never_downloaded_into(folder, server):
    path = folder / "contest.csv"
    with pytest.raises(datasets.DataUnavailableError, match=r"cannot read .*contest\.csv"):
        datasets.caption_contest()
    path.write_bytes(b"edited")
    with pytest.raises(datasets.DataUnavailableError, match="fails its checksum"):
        datasets.caption_contest()
    assert path.read_bytes() == b"edited"
    path.write_bytes(CONTEST)
    assert datasets.caption_contest().n == 2
    assert server.requests == 0


def test_genes_take_the_fitted_means_in_the_order_of_their_scores(folder):
    (folder / "screen.txt").write_bytes(SCREEN)
    assert datasets.drosophila_scores().tolist() == [3.5, -3.5, 0]
    arms = datasets.drosophila()
    assert arms.labels.tolist() == ["nan", "low", "null"]
    assert arms.means.tolist() == [3.5, -3.5, 0]


def test_a_fitted_mean_near_zero_is_a_null_unless_the_raw_fit_is_asked_for(monkeypatch):
    monkeypatch.setattr(
        datasets, "_drosophila_genes_and_scores", lambda: ([*"abc"], np.array([3.5, -3.5, 0.1]))
    )
    assert datasets.drosophila().means.tolist() == [3.5, -3.5, 0]
    assert datasets.drosophila(raw=True).means.tolist() == [3.5, -3.5, 0.1]


def test_an_unknown_contest_is_refused():
    with pytest.raises(ValueError, match="contest must be one of 559, 641, 652; got 1"):
        datasets.caption_contest(1)


@real_data
@pytest.mark.parametrize(("contest", "n"), [(559, 138), (641, 9061), (652, 10025)])
def test_the_real_contests_load(contest, n):
    assert len(set(datasets.caption_contest(contest).labels)) == n


@real_data
def test_contest_641_is_the_papers_instance():
    arms = datasets.caption_contest()
    assert arms.counts.mean() == pytest.approx(154.6, abs=0.05)
    gaps = arms.means.max() - arms.means
    assert [(gaps < epsilon).sum() for epsilon in (0.05, 0.1, 0.15, 0.2)] == [26, 159, 743, 2255]


@real_data
def test_the_real_screen_is_mostly_null():
    arms, scores = datasets.drosophila(), datasets.drosophila_scores()
    assert (arms.n, arms.kind, arms.sigma, len(set(arms.labels))) == (13071, "gaussian", 1, 13045)
    assert (scores.min(), scores.max()) == pytest.approx((-7.76, 4.42), abs=0.005)
    assert (np.diff(arms.means[np.argsort(scores, kind="stable")]) >= 0).all()
    assert np.median(arms.means) == 0
    assert (arms.means == 0).mean() == pytest.approx(0.96, abs=0.005)
    assert (arms.means > 0).sum() == (arms.means > 1).sum() == 389
    raw = datasets.drosophila(raw=True).means
    assert (raw > 0).sum() == pytest.approx(1448, abs=1)
    assert (np.where(np.abs(raw) > 1, raw, 0) == arms.means).all()


@real_data
def test_the_real_screens_fit_meets_the_optimality_conditions():
    scores, grid, sigma = datasets.drosophila_scores(), np.arange(-80, 81) / 20, 0.5**0.5
    plain = deconvolve(scores, sigma=sigma, grid=grid, smoothing=0)
    assert plain.negative_log_likelihood == pytest.approx(1.1674, abs=5e-5)
    weights = deconvolve(scores, sigma=sigma, grid=grid, smoothing=1e-4).weights
    likelihood = stats.norm.pdf(scores[:, None], grid, sigma)
    slopes = (likelihood / (likelihood @ weights)[:, None]).mean(axis=0)
    np.testing.assert_allclose(weights, special.softmax(slopes / 1e-4), atol=0.005)


@real_data
def test_swe_bench_has_its_known_leaders():
    arms = datasets.swe_bench()
    assert arms.scores.shape == (134, 500) and arms.shared and arms.reward_range == (0, 1)
    assert np.sort(arms.means)[-3:].tolist() == [0.788, 0.792, 0.792]


@real_data
def test_the_crispr_screens_hits_are_mostly_essential_genes():
    arms, (essential, non_essential) = datasets.crispr_screen(), datasets.crispr_known_genes()
    hits = set(arms.labels[arms.means > 1])
    assert arms.scores.shape == (16_786, 12) and arms.replace and len(hits) == 1_814
    assert (len(hits.intersection(essential)), len(hits.intersection(non_essential))) == (569, 1)
