"""The maximum of the likelihood."""

from bayes_cortex.fitting._job import Found, Job
from bayes_cortex.fitting._problem import Problem


def run(problem: Problem, job: Job) -> Found:
    return Found(job.maximise(problem, "mle"))
