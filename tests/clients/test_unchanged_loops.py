"""A bare `step()` inside real packages, whose loops were written for Adam."""

import pytest
import torch

from torch_spiral import SPIRAL

from ..sweep.networks import Net

pytestmark = pytest.mark.filterwarnings("ignore", "error:::torch_spiral")


@pytest.fixture(autouse=True)
def fresh_accelerate():
    """Its settings are global."""
    from accelerate.state import AcceleratorState, GradientState

    yield
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


def fit(folder, kind, resume=None, **settings):
    """A small BERT, with the Trainer's clipping, accumulation and scheduler."""
    import transformers

    torch.manual_seed(0)
    tokens = torch.randint(1, 20, (1024, 6))
    rows = [{"input_ids": row, "labels": int(row.sum() > 60)} for row in tokens]
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
    config = transformers.BertConfig(vocab_size=20, num_attention_heads=2, **sizes)
    model = transformers.BertForSequenceClassification(config)
    arguments = transformers.TrainingArguments(
        folder,
        num_train_epochs=6,
        per_device_train_batch_size=16,
        gradient_accumulation_steps=2,
        save_steps=100,
        report_to="none",
        use_cpu=True,
        disable_tqdm=True,
        **settings,
    )
    optimizers = kind and kind(model.parameters()), None
    trainer = transformers.Trainer(model, arguments, train_dataset=rows, optimizers=optimizers)
    trainer.train(resume)
    return trainer.evaluate(rows)["eval_loss"]


def test_transformers_trainer_trains_and_resumes(tmp_path):
    adam = [fit(tmp_path, None, learning_rate=rate) for rate in (5e-5, 3e-4, 3e-3, 3e-2)]
    with pytest.warns(UserWarning, match="scheduler"):
        ours = fit(folder := tmp_path / "ours", SPIRAL)
    print("transformers", ours, adam)
    assert ours < sorted(adam)[1]  # the best rate, with the Trainer's schedule, is ahead here
    assert fit(tmp_path, SPIRAL, str(folder / "checkpoint-100")) == ours


def test_accelerate_accumulates_gradients():
    from accelerate import Accelerator

    whole, net = Net(batch_size=128, shuffle=False), Net(shuffle=False)
    whole.train(whole.optimizer("bare"), "bare")
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=4)
    net.model, opt, loader = accelerator.prepare(net.model, net.optimizer("bare"), net.loader)
    for batch in loader:
        with accelerator.accumulate(net.model):
            accelerator.backward(net.loss(batch))
            opt.step()
            opt.zero_grad()
    torch.testing.assert_close(net.weights(), whole.weights(), atol=1e-4, rtol=0)
