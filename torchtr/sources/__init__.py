"""The one package that knows how data is stored.

Data comes in through `inputs.recognise`, and `opening` chooses a storage for it. From there on the
algorithms see only `base.Data` and `base.Source`, and the costs in `profile`.

- Coming in: `inputs`, `sparse_tensor`, `packing`, `opening`, `screening`.
- Reading: `blocks` is the one reader of boxes; `masks`, `filling` and `upload` serve its users.
- The storages: `dense`, `sparse`, `streamed`, `sharded` (with `peers`) and `masked`.
- Their arithmetic: `equations`, `contraction`, `masked_grams`, `maps`, `probe` and `distance`.
"""
