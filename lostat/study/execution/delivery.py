"""What a worker does with a block's results, to spare the driver."""

from lostat.cube.store.packing import Packing
from lostat.study.execution.blocks import Block, Done


def made_ready(block: Block, done: Done) -> Done:
    """Encode the chunks that a block has filled, and summarize the cells that it completes.

    It first puts the estimands in the order of an edited cube. `done` is changed in place.
    """
    records = [each.records for each in (done, *done.more) if each.records is not None]
    for each in records if block.estimands is not None else ():
        each.truth = each.truth[..., block.estimands]
        each.values = {key: values[..., block.estimands] for key, values in each.values.items()}
    if block.layout is None or not records:
        return done
    packing = Packing(block.layout, records)
    packing.pack()
    if block.summarizes:
        arrays, whole = packing.whole_cells()
        if whole.any():
            from lostat.cube.measures.boxes import summarize_in_hand  # it loads xarray

            done.summaries = summarize_in_hand(arrays, whole)
    return done
