"""Position auctions: GSP, VCG and the equilibrium that links them (Varian 2007; Rong et al. 2017).

Bids and values have shape (..., bidders), in any order, with 0 for an absent bidder. `reserve` has shape
(...), and `ctr` holds the K slots' click-through rates, which must not rise. With `quality`, bidders are
ranked by bid × quality, are clicked at ctr × quality, and the reserve applies to that product.
"""

import torch
import torch.nn.functional as F
from torch import Tensor


def gsp_revenue(reserve: Tensor, bids: Tensor, ctr: Tensor, quality: Tensor | None = None) -> Tensor:
    """Expected payments when each winner pays, for a click, the least that would keep their slot.

    >>> gsp_revenue(torch.tensor(3.0), torch.tensor([8.0, 6.0, 2.0]), torch.tensor([1.0, 0.5]))
    tensor(7.5000)
    """
    scores, _ = _ranked(bids, quality, len(ctr) + 1)
    reserve = reserve[..., None]
    prices = torch.maximum(scores[..., 1 : len(ctr) + 1], reserve)
    return (ctr * prices * (scores[..., : len(ctr)] >= reserve)).sum(-1)


def vcg_revenue(reserve: Tensor, values: Tensor, ctr: Tensor, quality: Tensor | None = None) -> Tensor:
    """Expected payments of truthful VCG, which are also those of GSP at its lowest symmetric equilibrium.

    >>> vcg_revenue(torch.tensor(3.0), torch.tensor([8.0, 6.0, 2.0]), torch.tensor([1.0, 0.5]))
    tensor(6.)
    """
    scores, _ = _ranked(values, quality, len(ctr) + 1)
    top, second, share = second_price_terms(scores, ctr)
    reserve = reserve[..., None]
    return (share * torch.maximum(reserve, second) * (reserve <= top)).sum(-1)


def second_price_terms(ranked: Tensor, ctr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Write VCG revenue as a weighted sum of second-price revenues: (top, second, weight).

    Layer k sells ctr[k] - ctr[k+1] clicks to each of the k + 1 best bidders, at the next value or the reserve.
    `ranked` holds at least K + 1 values, highest first.
    """
    layer, bidder = torch.tril_indices(len(ctr), len(ctr), device=ctr.device)
    return ranked[..., bidder], ranked[..., layer + 1], (ctr - F.pad(ctr[1:], (0, 1)))[layer]


def equilibrium_bids(reserve: Tensor, values: Tensor, ctr: Tensor, quality: Tensor | None = None) -> Tensor:
    """Bids of the lowest-revenue symmetric equilibrium of GSP, in the order of `values`.

    Any high enough top bid is an equilibrium; here the top bidder bids their value, as do all losers.

    >>> equilibrium_bids(torch.tensor(0.0), torch.tensor([8.0, 6.0, 2.0]), torch.tensor([1.0, 0.5]))
    tensor([8., 4., 2.])
    """
    scores, order = _ranked(values, quality, len(ctr) + 1)
    bids = list(scores.unbind(-1))
    for slot in range(len(ctr) - 1, 0, -1):
        kept = ctr[slot] / ctr[slot - 1]
        shaded = (1 - kept) * bids[slot] + kept * torch.maximum(bids[slot + 1], reserve)
        bids[slot] = torch.where(bids[slot] >= reserve, shaded, bids[slot])
    return _unranked(torch.stack(torch.broadcast_tensors(*bids), -1), order, quality)


def recover_values(reserve: Tensor, bids: Tensor, ctr: Tensor, quality: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Invert `equilibrium_bids`: the values, and whether each auction's bids fit an equilibrium.

    No price depends on the top bid, so the top value cannot be recovered: it gets its lower bound, the
    larger of that bid and the next value. Where two slots have the same rate the bid is the bound, too.
    Bids fit no equilibrium when they imply that a lower slot's bidder values a click more; such a value is
    cut to the one above it.

    >>> recover_values(torch.tensor(0.0), torch.tensor([5.0, 4.0, 2.0]), torch.tensor([1.0, 0.5]))
    (tensor([6., 6., 2.]), tensor(True))
    """
    slots = len(ctr)
    scores, order = _ranked(bids, quality, slots + 1)
    reserve = reserve[..., None]
    kept = ctr[1:] / ctr[:-1]
    own, below = scores[..., 1:slots], torch.maximum(scores[..., 2 : slots + 1], reserve)
    known = (kept < 1) & (own >= reserve)
    implied = torch.where(known, (own - kept * below) / (1 - kept).clamp_min(1e-12), own)
    rest = torch.cat([implied, scores[..., slots:]], -1)
    ordered = rest.cummin(-1).values
    consistent = torch.isclose(rest, ordered, rtol=1e-6, atol=0).all(-1)
    values = torch.cat([torch.maximum(scores[..., :1], ordered[..., :1]), ordered], -1)
    return _unranked(values, order, quality), consistent


def _ranked(amounts: Tensor, quality: Tensor | None, width: int) -> tuple[Tensor, Tensor]:
    scores = amounts if quality is None else amounts * quality
    scores, order = scores.sort(dim=-1, descending=True, stable=True)
    return F.pad(scores, (0, max(0, width - scores.shape[-1]))), order


def _unranked(scores: Tensor, order: Tensor, quality: Tensor | None) -> Tensor:
    scores = scores[..., : order.shape[-1]]
    scores = torch.zeros_like(scores).scatter(-1, order.expand_as(scores), scores)
    return scores if quality is None else scores / quality
