"""Networks for small images: ResNets (He, Zhang, Ren and Sun, 2016), and a quick stand-in."""

from collections.abc import Callable

from torch import nn
from torchvision.models.resnet import BasicBlock, resnet18

Norm = Callable[[int], nn.Module]
NORMS: dict[str, Norm] = {"batch": nn.BatchNorm2d, "group": lambda width: nn.GroupNorm(2, width)}


def _resnet20(classes: int, norm: Norm) -> nn.Module:
    layers = [nn.Conv2d(3, 16, 3, padding=1, bias=False), norm(16), nn.ReLU(inplace=True)]
    inputs = 16
    for width in (16, 16, 16, 32, 32, 32, 64, 64, 64):
        stride = width // inputs
        shortcut = None
        if stride > 1:
            shortcut = nn.Sequential(nn.Conv2d(inputs, width, 1, stride, bias=False), norm(width))
        block = BasicBlock(inputs, width, stride, shortcut, norm_layer=norm)
        nn.init.zeros_(
            block.bn2.weight
        )  # each block starts as the identity, which eases short runs
        layers.append(block)
        inputs = width
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(inputs, classes))


def _resnet18(classes: int, norm: Norm) -> nn.Module:
    model = resnet18(num_classes=classes, norm_layer=norm)
    # The ImageNet stem would shrink a 32-pixel image to 8 before the first block.
    model.conv1 = nn.Conv2d(3, 64, 3, padding=1, bias=False)
    model.maxpool = nn.Identity()
    return model


def _small(classes: int, norm: Norm) -> nn.Module:
    """Five layers, to try settings on in a fraction of the time."""
    layers: list[nn.Module] = []
    for inputs, width, stride in [(3, 16, 2), (16, 32, 1), (32, 32, 2), (32, 64, 1)]:
        layers += [
            nn.Conv2d(inputs, width, 3, stride, 1, bias=False),
            norm(width),
            nn.ReLU(inplace=True),
        ]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, classes))


MODELS = {"small": _small, "resnet20": _resnet20, "resnet18": _resnet18}
