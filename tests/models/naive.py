"""The model summed straight from its definition. It shares no code with the product."""

import math

import numpy as np

DIRECTIONS = ("cc", "ca", "ac", "aa")


def level(path, time):
    return next((k for since, k in reversed(path) if since <= time), path[0][1])


def own_time(path, start, end):
    cuts = sorted({start, end, *(since for since, _ in path if start < since < end)})
    return sum((cuts[i + 1] - cuts[i]) / level(path, cuts[i]) for i in range(len(cuts) - 1))


def parameters(model, direction):
    if model.form == "uhp":
        return model.alpha / 2, model.beta
    return getattr(model.alpha, direction), getattr(model.beta, direction)


def mark(model, direction, sender, words, sentiment):
    if (marks := model.marks) is None:
        return 1
    w = 1 if math.isnan(words) else words / marks.mean_words[sender]
    slope = marks.sentiment_slope
    s = 1 if math.isnan(sentiment) else (1 - slope * sentiment) / (1 - slope * marks.mean_sentiment[sender])
    share = getattr(marks.word_share, direction)
    return share * w + (1 - share) * s


def rates_and_decays(model, rows, path, time):
    """Both per hour, for each direction."""
    rates, decays = [], []
    for direction in DIRECTIONS:
        alpha, beta = parameters(model, direction)
        slowed = direction[0] == "a" and model.form in ("sysbhp", "clockbhp")
        k, total = level(path, time) if slowed else 1, 0.0
        for sent, sender, words, sentiment in rows:
            if "ca"[int(sender)] == direction[1]:
                age = own_time(path, sent, time) if slowed and model.form == "clockbhp" else (time - sent) / k
                total += mark(model, direction, int(sender), words, sentiment) * math.exp(-beta * age / 3600)
        rates.append(alpha * total / k)
        decays.append(beta / k)
    return np.array(rates), np.array(decays)


def masses(model, rows, path, time):
    return np.divide(*rates_and_decays(model, rows, path, time))


def compensator(beta, times):
    return [sum(1 - math.exp(-beta * (t - s) / 3600) for s in times[:i]) for i, t in enumerate(times)]
