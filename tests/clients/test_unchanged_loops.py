"""A bare `step()` inside real packages, whose loops were written for Adam."""

import functools

import pytest
import torch

from torch_spiral import SPIRAL, SPIRALW

from ..problems import assert_identical
from ..sweep.networks import Net

pytestmark = pytest.mark.filterwarnings("ignore", "error:::torch_spiral")


@pytest.fixture(autouse=True)
def fresh_accelerate():
    """Its settings are global."""
    from accelerate.state import AcceleratorState, GradientState

    yield
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


def fit(folder, kind, resume=None, adapt=lambda model: model, by_class=False, **settings):
    """A small BERT, with the Trainer's clipping, accumulation and scheduler."""
    import transformers

    torch.manual_seed(0)
    tokens = torch.randint(1, 20, (1024, 6))
    rows = [{"input_ids": row, "labels": int(row.sum() > 60)} for row in tokens]
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
    config = transformers.BertConfig(vocab_size=20, num_attention_heads=2, **sizes)
    model = adapt(transformers.BertForSequenceClassification(config))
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
    if by_class:
        given = {"optimizer_cls_and_kwargs": (kind.func, kind.keywords)}
    else:
        given = {"optimizers": (kind and kind(model.parameters()), None)}
    trainer = transformers.Trainer(model, arguments, train_dataset=rows, **given)
    trainer.train(resume)
    return trainer.evaluate(rows)["eval_loss"]


def test_transformers_trainer_trains_and_resumes(tmp_path):
    adam = [fit(tmp_path, None, learning_rate=rate) for rate in (5e-5, 3e-4, 3e-3, 3e-2)]
    ours = fit(folder := tmp_path / "ours", kind := functools.partial(SPIRAL, lr=3e-3))
    print("transformers", ours, adam)
    assert ours < sorted(adam)[1]
    assert fit(tmp_path, kind, str(folder / "checkpoint-100")) == ours


def with_lora(model):
    import peft

    config = peft.LoraConfig(task_type="SEQ_CLS", r=16, target_modules="all-linear")
    return peft.get_peft_model(model, config)


@pytest.mark.parametrize(
    "how",
    [{}, {"by_class": True, "weight_decay": 0.01, "warmup_steps": 10}, {"adapt": with_lora}],
    ids=["instance", "class", "LoRA"],
)
@pytest.mark.parametrize("rate", [None, 3e-4, 3e-3])
def test_spiralw_under_transformers_trainer_trains_and_resumes(tmp_path, how, rate):
    """A found rate beats a usual one. With AdamW's own, a script ends at most 15% worse."""
    adamw = fit(tmp_path, None, learning_rate=rate or 3e-4, **how | {"by_class": False})
    options = {"lr": rate, "weight_decay": 0} if rate else {"find_rate": True}
    kind = functools.partial(SPIRALW, **options)
    assert (ours := fit(folder := tmp_path / "ours", kind, **how)) < (1.15 if rate else 1) * adamw
    assert fit(tmp_path, kind, str(folder / "checkpoint-100"), **how) == ours


@pytest.mark.parametrize("kind", [SPIRALW, SPIRAL])
def test_accelerate_with_a_scheduler_later_accumulation_and_saved_state(tmp_path, kind):
    from accelerate import Accelerator

    def falling(step):
        return 1 / (step + 1)

    def train(epochs, resumes):
        net, accelerator = Net(shuffle=False), Accelerator(cpu=True)
        opt = kind(net.model.parameters())
        scheduler = torch.optim.lr_scheduler.LambdaLR(opt, falling)
        prepared = accelerator.prepare(net.model, opt, net.loader, scheduler)
        net.model, opt, loader, scheduler = prepared
        accelerator.gradient_accumulation_steps = 4
        if resumes:
            accelerator.load_state(tmp_path)
        opt.train()
        for _ in range(epochs):
            for batch in loader:
                with accelerator.accumulate(net.model):
                    accelerator.backward(net.loss(batch))
                    opt.step()
                    scheduler.step()
                    opt.zero_grad()
        accelerator.save_state(tmp_path)
        accelerator.gradient_accumulation_steps = 1
        return net.weights()

    whole = Net(batch_size=128, shuffle=False)
    schedule = torch.optim.lr_scheduler.LambdaLR(own := kind(whole.model.parameters()), falling)
    own.register_step_post_hook(lambda *_: schedule.step())
    whole.train(own, "bare")
    longer = train(2, False)
    torch.testing.assert_close(train(1, False), whole.weights(), atol=1e-4, rtol=0)
    assert_identical(train(1, True), longer)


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
