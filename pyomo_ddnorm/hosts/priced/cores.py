"""Points from cores: small parts of a block that the root's prices leave undecided."""

from pyomo_ddnorm.blocks.base import Block
from pyomo_ddnorm.hosts.priced.dual import Blocks
from pyomo_ddnorm.hosts.priced.processor import Priced, PricedProcessor
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.processors import NodeLoop
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report
from pyomo_ddnorm.search.tree import Tree

_FIRST_NODES, _FIRST_TASK = 800, 16  # the nodes double with each core
_FINER = 0.1  # the share of the gap allowed by which a point must be better


def search_cores(ledger: Ledger, whole: PricedProcessor) -> None:
    if whole.root is None or len(whole.blocks.members) > 1:
        return
    [block], [domain] = whole.blocks.members, whole.root.domains
    for turn, core in enumerate(block.cores(whole.root.prices, domain)):
        if ledger.done:
            break
        _search(
            ledger,
            whole,
            core,
            Priced((core.root(),), whole.root.prices, is_rough=True),
            _FIRST_NODES << turn,
        )


def _search(ledger: Ledger, whole: PricedProcessor, core: Block, root: Priced, nodes: int) -> None:
    """Only its points count, so it has a ledger of its own, and pauses to pass them on."""
    settings = Settings(
        rel_gap=_FINER * ledger.settings.rel_gap,
        abs_gap=_FINER * ledger.settings.abs_gap,
        node_limit=nodes,
    )
    own = Ledger(ledger.problem, settings, ledger.clock, Observer())
    own.point, own.best = ledger.point, ledger.best
    blocks = Blocks([core], whole.blocks.ties, whole.blocks.constant)
    processor = PricedProcessor(ledger.problem, blocks, settings)
    processor.units = whole.units
    tree = Tree(own, NodeLoop(processor, ledger.problem, settings), first_budget=_FIRST_TASK)
    start = Report([Node(ledger.bound, 1, root)])
    while (start.open or tree.open) and not (own.done or ledger.done):
        tree.search(start, most_tasks=1)
        start = Report()
        if own.point is not None and own.best < ledger.best:
            ledger.offer(own.point, "core")
