"""What the user is told when their code does something that a full pass cannot follow."""

NO_GRADIENT = (
    "The loss gave no gradient to any of the optimizer's parameters. Compute it from them, outside "
    "no_grad and without detach. In a loop over batches(), or with no data=, also call "
    "loss.backward()."
)
LOOP_CONTRACT = (
    "For every batch of opt.batches(), compute the mean loss, call loss.backward(), and then "
    "opt.step(loss=loss) once."
)
ALL_SKIPPED = f"Every batch was skipped, or had a weight of zero. {LOOP_CONTRACT}"
STEP_SKIPPED = (
    f"A batch has gradients, but its step was skipped. {LOOP_CONTRACT} To accumulate gradients, "
    "use SPIRALW."
)
WEIGHT_NEEDED = (
    "SPIRAL weighs each batch by its number of samples, but the mean loss seems to be over "
    "something else, such as tokens or the entries of a mask, or that number is ambiguous. The "
    "solution would depend on the batching. Give what each mean was divided by: "
    "opt.step(loss=loss, weight=w), or return (loss, w) from a closure, or "
    "{'loss': loss, 'weight': w} from training_step."
)
_CONSTRAINTS = (
    "State it as a constraint: prox.Box(low, high) for a clamp, prox.Box with both bounds zero for "
    "the entries of a mask, prox.L2Ball for a norm, or prox.TopK for pruning; or use weight_decay."
)
WEIGHTS_EDITED = (
    "The weights were edited within or between full-pass iterations. Those evaluate all batches at "
    "one point, and start anew after an edit, so they cannot keep to one that comes after each "
    f"step. {_CONSTRAINTS}"
)
LOSS_EDITS_WEIGHTS = (
    "The loss edits the weights itself, as a clamp_ or an Embedding's max_norm does. The full-pass "
    f"iteration does not foresee that, and may stall short of the solution. {_CONSTRAINTS}"
)
GRADIENT_EDITED = (
    "The gradients in .grad are not those of the loss that SPIRAL was given: they were edited "
    "beyond clipping, or backward was called on another value. A full-pass iteration reads both, "
    "so this does not have the effect that it has with Adam. Use regularizer=prox.L1(strength) for "
    "a term in sign(w), weight_decay for one in w, or add the term to the loss."
)
GRADIENT_MASKED = (
    "Entries of .grad were set to zero after backward. The test of convergence reads the loss too, "
    "and may move those weights. To freeze them, give them a prox.Box whose bounds are both their "
    "values, or make them a tensor of their own with requires_grad_(False)."
)
NEVER_FINISHED = (
    "The loop left opt.batches() before its end, by break, islice, zip or an exception. So the "
    "iteration was undone, and the weights have not moved. A full-pass iteration may yield each "
    "batch several times: let it run out. To count single steps, use SPIRALW."
)
