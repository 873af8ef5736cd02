"""How many records a second several processes write at once."""

import multiprocessing

from benchmarks.harness.timing import seconds

WRITERS = 4


def _writer(job, arguments, barrier):
    try:
        steps = job(*arguments)
        next(steps)
        barrier.wait()
        next(steps, None)
        barrier.wait()
    except BaseException:
        barrier.abort()  # Or the others would wait for this one until their time ran out.
        raise


def writer_rate(job, home, url, each):
    """``job(home, url, number)`` gets ready, yields once, and then writes ``each`` records."""
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(WRITERS + 1)
    writers = [
        context.Process(target=_writer, args=(job, (home, url, number), barrier))
        for number in range(WRITERS)
    ]
    for writer in writers:
        writer.start()
    barrier.wait(300)
    rate = WRITERS * each / seconds(lambda: barrier.wait(600))
    for writer in writers:
        writer.join()
    return rate
