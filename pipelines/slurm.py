"""Run a pipeline on SLURM jobs. If they end first, run the same command again and it resumes.

    python pipelines/slurm.py survey.yaml --jobs 10 --cores 16 --processes 2 --memory 32GB --walltime 08:00:00

It needs the extra `slurm`. dask-jobqueue takes any other setting from ~/.config/dask/jobqueue.yaml.
"""

import argparse
import logging
import sys

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import qwpipe


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pipeline", help="the YAML file")
    parser.add_argument("--jobs", type=int, default=10, help="jobs to submit (%(default)s)")
    parser.add_argument("--cores", type=int, default=16, help="cores of each job (%(default)s)")
    parser.add_argument("--processes", type=int, default=1, help="workers that share a job (%(default)s)")
    parser.add_argument("--memory", default="32GB", help="memory of each job (%(default)s)")
    parser.add_argument("--walltime", default="08:00:00", help="time limit of each job (%(default)s)")
    parser.add_argument("--queue", help="the partition")
    parser.add_argument("--account", help="the account to charge")
    parser.add_argument("--host", help="this machine's address, as the nodes reach it")
    parser.add_argument("--wait", default="1h", help="give up after this long with no job running (%(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier outputs")
    return parser.parse_args()


def run(arguments: argparse.Namespace) -> None:
    cluster = SLURMCluster(
        cores=arguments.cores,
        processes=arguments.processes,
        memory=arguments.memory,
        walltime=arguments.walltime,
        queue=arguments.queue,
        account=arguments.account,
        scheduler_options={"host": arguments.host, "dashboard_address": "127.0.0.1:0"},
    )
    # Leaving this block cancels the jobs, running or queued.
    with cluster, Client(cluster), dask.config.set({"qwpipe.worker-wait": arguments.wait}):
        cluster.scale(jobs=arguments.jobs)
        # The run starts with the first job, so it is told how many threads are to come.
        qwpipe.run(arguments.pipeline, workers=arguments.jobs * arguments.cores, overwrite=arguments.overwrite)


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("qwpipe").setLevel(logging.INFO)
    try:
        run(parse_arguments())
    except qwpipe.QwpipeError as error:
        sys.exit(f"error: {error}")
