"""Scenarios of the reference model, through real processes, sockets and certificates."""

import asyncio

import pytest

from tests.reference import run


async def play_at_once(folder, seeds):
    """Most of a scenario is waiting."""
    plays = (run.play_for_real(folder / str(seed), *run.draw(seed)) for seed in seeds)
    results = await asyncio.gather(*plays, return_exceptions=True)
    for seed, result in zip(seeds, results, strict=True):
        if result:
            raise AssertionError(f"seed {seed}: {run.draw(seed)}") from result


async def test_two_scenarios(tmp_path):
    await play_at_once(tmp_path, [0, 1])


@pytest.mark.tooling
@pytest.mark.timeout(400)
async def test_four_more(tmp_path):
    await play_at_once(tmp_path, [2, 3, 4, 5])
