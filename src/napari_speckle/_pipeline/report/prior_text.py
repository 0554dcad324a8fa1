"""What was assumed of the sample, in the words of the report and of the methods paragraph."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any


def prior_lines(image: Mapping[str, Any]) -> list[str]:
    """A line for each prior of one image. Results of earlier releases name none."""
    if not (prior := image.get("prior")):
        return []

    def smoothing(roughness: Mapping[str, float]) -> str:
        if roughness["along_factor"] == 1:
            return "alike in all directions"
        return (
            f"{roughness['along_factor']:g} times as strong along fibres, and "
            f"{roughness['across_factor']:g} times across"
        )

    if not (pool := prior.get("pool")):
        return [f"Smoothing: {smoothing(prior['roughness'])}"]
    if "sparsity" in prior:
        last = f"Sparsity outside a pool: reweighted ℓ1 norm of weight {prior['sparsity']:g}"
    else:
        dots = prior["unsmoothed_along_fraction"]
        last = f"Kept as dots, and smoothed along nothing: {dots:.0%} of the light"
    return [
        f"Taken to lie in a pool of dye: {pool['light_fraction']:.0%} of the light, "
        f"and in an uneven one {pool['texture_light_fraction']:.0%}",
        f"In a pool: total variation of {pool['total_variation']:.2g}; structures must stand out "
        f"by {pool['threshold_standard_deviations']:g} standard deviations",
        f"Smoothing in a pool: weight {pool['roughness']['weight']:.2g}, "
        f"{smoothing(pool['roughness'])}",
        f"Smoothing elsewhere: {smoothing(prior['roughness'])}",
        last,
    ]


def prior_sentences(
    priors: Sequence[Mapping[str, Any]], span: Callable[[list[float], str], str]
) -> list[str]:
    """These follow the sentence on the roughness penalty. `span` words a range of values."""
    sentences = []
    pools = [prior["pool"] for prior in priors if "pool" in prior]
    each = [owner["roughness"] for owner in (*priors, *pools)]
    if directed := [roughness for roughness in each if roughness["along_factor"] > 1]:
        test = (
            "fits to two halves of the frames agreed that they were beaded"
            if pools
            else "they were more beaded than speckle can make them"
        )
        factors = span([roughness["along_factor"] for roughness in directed], "g")
        sentences.append(
            f"The penalty was {factors} times as strong along fibres and edges, and "
            f"{directed[0]['across_factor']:g} times across them, except where {test}."
        )
    elif priors:
        sentences.append("The penalty was alike in all directions.")
    if sparsities := [prior["sparsity"] for prior in priors if "sparsity" in prior]:
        sentences.append(
            f"Outside a pool, a reweighted ℓ1 penalty of weight {span(sparsities, '.2g')} gathered "
            "the light into structures."
        )
    if pools:
        where, who = "both halves showed", "they"
        if sparsities:  # a z-stack's halves are not fitted apart
            where, who = "a first fit showed", "two halves of the frames"

        def spanned(key: str, style: str = ".2g", factor: float = 1) -> str:
            return span([factor * pool[key] for pool in pools], style)

        sentences.append(
            f"Where {where} a pool of free dye ({spanned('light_fraction', '.0f', 100)} "
            "% of the light), the sample was modelled as that pool, with a total-variation penalty "
            f"of weight {spanned('total_variation')} ({spanned('texture_total_variation')} where "
            f"{who} agreed on a texture), plus sparse structures above it, with a threshold of "
            f"{spanned('threshold_standard_deviations')} standard deviations of the noise and a "
            f"roughness weight of {span([pool['roughness']['weight'] for pool in pools], '.2g')}."
        )
    return sentences
