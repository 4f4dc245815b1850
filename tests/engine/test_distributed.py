"""Two real processes under `jax.distributed`, on this machine's loopback address."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import bayes_cortex as bc

WORKER = """
import json, sys, time
import jax
rank, port, file, task = int(sys.argv[1]), *sys.argv[2:]
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.config.update("jax_disable_most_optimizations", True)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate",
    initialization_timeout=120, heartbeat_timeout_seconds=100 if task == "fit" else 5,
)
import bayes_cortex as bc
table, model = bc.read_trials(file).to_frame(), bc.DeltaRule(0.5)
own = table[(table["subject"] == "s1") == (rank == 0)]
seen = own["observation"].to_numpy().reshape(-1, 20)
evidence = bc.run_batch(model, seen, devices="all").log_evidence.tolist()
if task == "fit":
    fit = bc.fit(model, own, method="map", pooling="none", starts=1, devices="all")
    numbers = bc.Task("gaussian", own.assign(observation=own["trial"] + 100 * rank))
    print(json.dumps([evidence, fit.parameters["rate"].tolist(), numbers.settings]))
    assert len(numbers.trials) == len(own)
else:
    print("ready", flush=True)
    for _ in range(600):
        time.sleep(0.1)
        bc.run_batch(model, seen, devices="all")
"""


@pytest.fixture
def trials(tmp_path):
    study = bc.simulate(bc.DeltaRule(0.3), bc.tasks.coin(), subjects=3, trials=20)
    study.to_frame().to_csv(tmp_path / "study.csv", index=False)
    return study


@contextmanager
def workers(folder, task):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    lines = (
        [sys.executable, "-c", WORKER, str(rank), str(port), "study.csv", task] for rank in (0, 1)
    )
    jobs = [subprocess.Popen(line, cwd=folder, stdout=subprocess.PIPE, text=True) for line in lines]
    try:
        yield jobs
    finally:
        for job in jobs:
            job.kill()
            job.wait()
            job.stdout.close()


@pytest.mark.slow
def test_two_processes_give_one_processs_answer(trials, tmp_path):
    with workers(tmp_path, "fit") as jobs:
        printed = [job.communicate(timeout=300)[0] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0]
    first, second = (json.loads(text.splitlines()[-1]) for text in printed)
    seen, model = trials.to_frame()["observation"].to_numpy().reshape(3, 20), bc.DeltaRule(0.5)
    np.testing.assert_allclose(first[0] + second[0], bc.run_batch(model, seen).log_evidence, 1e-5)
    assert first[1:] == second[1:]
    assert (first[2]["low"], first[2]["high"]) == (1, 120)
    alone = bc.fit(model, trials, pooling="none", starts=1, method="map")
    np.testing.assert_allclose(first[1], alone.parameters["rate"], rtol=1e-3)


@pytest.mark.slow
def test_a_killed_worker_ends_the_job_with_an_error(trials, tmp_path):
    with workers(tmp_path, "wait") as (survivor, victim):
        assert any("ready" in line for line in victim.stdout)
        victim.kill()
        assert survivor.wait(timeout=50) != 0
