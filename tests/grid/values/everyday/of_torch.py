import torch
from torch import nn

torch.set_num_threads(1)


def numbers():
    return torch.arange(12.0).reshape(3, 4)


def trained(optimiser=torch.optim.Adam):
    torch.manual_seed(1)
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, 4))
    model[3].weight = model[0].weight
    steps = optimiser(model.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.StepLR(steps, 2)
    model(numbers()).sum().backward()
    steps.step()
    schedule.step()
    return model, steps, schedule


def seeded(make):
    torch.manual_seed(1)
    return make()


def hooked():
    model = seeded(lambda: nn.Linear(2, 2))
    model.register_forward_hook(print)
    return model


SAMPLES = {
    "tensors": lambda: [numbers(), torch.tensor(1), torch.empty(0), torch.arange(10**5)],
    "views": lambda: [it := numbers(), it.T, it[1], it.expand(2, 3, 4), it, it.view(torch.int32)],
    "dtypes": lambda: [
        numbers().to(kind)
        for kind in (
            torch.bfloat16,
            torch.half,
            torch.bool,
            torch.cfloat,
            torch.uint16,
            torch.float8_e5m2,
        )
    ],
    "conjugate": lambda: (numbers() * 1j).conj(),
    "gradients": lambda: [it := numbers().requires_grad_(), it * 2, nn.Parameter(numbers())],
    "sparse": lambda: [
        numbers().to_sparse(),
        numbers().to_sparse_csr(),
        numbers().to_sparse() + numbers().to_sparse(),
        torch.sparse_coo_tensor([[0, 0, 1]], [1, 2, 3]).coalesce(),
    ],
    "quantized": lambda: torch.quantize_per_tensor(numbers(), 0.1, 0, torch.qint8),
    "meta": lambda: torch.empty(3, device="meta"),
    "from NumPy": lambda: [torch.from_numpy(numbers().numpy()), numbers().numpy()],
    "tuples": lambda: [numbers().max(0), numbers().shape, torch.linalg.svd(numbers()), torch.half],
    "model": lambda: trained()[0],
    "optimisers": lambda: [trained()[:2], trained(torch.optim.SGD)[1]],
    "schedule": lambda: trained()[2],
    "state dicts": lambda: [each.state_dict() for each in trained()],
    "layers": lambda: seeded(
        lambda: [
            nn.LSTM(2, 2),
            nn.Conv2d(1, 1, 2),
            nn.Embedding(3, 2),
            nn.TransformerEncoderLayer(4, 2, 4),
        ]
    ),
    "distribution": lambda: torch.distributions.Normal(numbers(), 1),
    "generator": lambda: torch.Generator().manual_seed(1),
    "data": lambda: torch.utils.data.TensorDataset(numbers()),
    "hooked": hooked,
}
