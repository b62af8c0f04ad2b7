from torch_spiral._legacy.format_1 import Retired

Modules = Retired
