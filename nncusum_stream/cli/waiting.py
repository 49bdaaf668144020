"""This module waits for the workers to act on what a command has asked of them."""

import time
from collections.abc import Callable, Collection

from nncusum_stream.cli.terminal import progress_bar
from nncusum_stream.store.checkpoints import CheckpointStore

_APPLY_SECONDS = 15  # how long to wait for every partition to apply an entry. By judgement


def wait_for_partitions(stores: Collection[CheckpointStore], entries: int) -> None:
    """Wait until each partition has applied this many ledger entries and emptied its outbox."""
    deadline = time.monotonic() + _APPLY_SECONDS

    def is_applied() -> bool:
        heads = (store.load_checkpoint() for store in stores)
        return all(
            not head or (head.ledger_length >= entries and not head.outbox) for head in heads
        )

    wait_until(lambda: is_applied() or time.monotonic() > deadline)


def wait_until(is_done: Callable[[], bool]) -> None:
    with progress_bar("Waiting for the workers", indeterminate=True):
        while not is_done():
            time.sleep(0.2)
