"""The maximum of the posterior density, on the parameters' own scale."""

from bayes_cortex.fitting._job import Found, Job
from bayes_cortex.fitting._problem import Problem


def run(problem: Problem, job: Job) -> Found:
    return Found(job.maximise(problem, "map"))
