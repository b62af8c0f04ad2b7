from torch_spiral._legacy.format_1 import RetiredAsDict

Patience = RetiredAsDict
