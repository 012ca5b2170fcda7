"""Counting the tests that an accelerator must send to the host, in a lowered chunk.

XLA runs a loop by itself if it counts from one constant to another. Any other loop, and any
conditional, copies its predicate to the host.
"""

from jax.extend.mlir import ir


def waits_for_each_step(lowered, steps_in_a_turn):
    """Those of the chunk's main loop. A loop of unknown length within it counts only once."""
    body = lowered.compiler_ir().body
    functions = {each.name.value: each.operation for each in body if hasattr(each, "body")}

    def inside(operation):
        if operation.name == "func.call":
            operation = functions[operation.attributes["callee"].value]
        blocks = (block for region in operation.regions for block in region)
        return [each.operation for block in blocks for each in block]

    def loops(operation):
        for each in inside(operation):
            yield from [each] if each.name == "stablehlo.while" else loops(each)

    def waits(operation):
        within = sum(map(waits, inside(operation)))
        if operation.name != "stablehlo.while":
            return within + (operation.name in ("stablehlo.case", "stablehlo.if"))
        turns = trip_count(operation)
        return 1 + within if turns is None else turns * within

    main = next(loop for loop in loops(functions["main"]) if trip_count(loop) is None)
    if steps_in_a_turn > 1:  # The claim that a turn has so many steps is checked, up to unrolling.
        assert steps_in_a_turn in (trip_count(next(loops(main))) * each for each in (1, 2, 4))
    return waits(main) / steps_in_a_turn


def trip_count(loop):
    """How often a loop turns, if its test is `counter < constant` and it starts at a constant."""
    (block,) = loop.regions[0]
    *_, result = block
    test = result.operands[0].owner
    if isinstance(test, ir.Block) or test.name != "stablehlo.compare":
        return None

    def at_the_start(value):
        arguments = list(block.arguments)
        owner = (loop.operands[arguments.index(value)] if value in arguments else value).owner
        if isinstance(owner, ir.Block) or owner.name != "stablehlo.constant":
            return None
        return ir.DenseIntElementsAttr(owner.attributes["value"])[0]

    first, stop = map(at_the_start, test.operands)
    return None if None in (first, stop) else stop - first
