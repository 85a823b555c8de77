"""The connected parts of a graph, without the matrix that SciPy's search needs."""

import numpy as np

from .._kernels import Array, inline_kernel, kernel


@inline_kernel
def _join(labels: Array, first: int, second: int) -> None:
    """`labels` begins as the identity. Each node points to a lower one, or to itself as a root."""
    one, other = labels[first], labels[second]
    while one != other:
        low, high = min(one, other), max(one, other)
        one, other, labels[high] = low, labels[high], min(low, labels[high])
        if other == high:
            break


@inline_kernel
def _number_parts(labels: Array) -> None:
    count = 0
    for node in range(len(labels)):
        is_root = labels[node] == node
        labels[node] = count if is_root else labels[labels[node]]
        count += is_root


@kernel
def _label(first: Array, second: Array, labels: Array) -> None:
    for link in range(len(first)):
        _join(labels, first[link], second[link])
    _number_parts(labels)


def components(count: int, first: Array, second: Array) -> Array:
    """The part of each of `count` nodes, given the links' ends. Parts are numbered in order."""
    labels = np.arange(count, dtype=np.uint32)
    _label(*(np.ravel(ends).astype(np.uint32) for ends in (first, second)), labels)
    return labels.view(np.int32)


def cell_components(cell_nodes: Array) -> Array:
    """The part of each cell, numbered from 0. Cells that share a node belong to one part."""
    labels = components(int(cell_nodes.max()) + 1, cell_nodes[:, :-1], cell_nodes[:, 1:])
    labels = labels[cell_nodes[:, 0]]
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


@kernel
def _label_paired(partners: Array, labels: Array) -> None:
    width = np.uint32(len(partners) // len(labels))
    for node in range(np.uint32(len(labels))):
        for half_facet in range(node * width, node * width + width):
            if partners[half_facet] < half_facet:  # As unsigned, a -1 is not.
                _join(labels, node, np.uint32(partners[half_facet]) // width)
    _number_parts(labels)


def paired_components(count: int, partners: Array) -> Array:
    """The same where each node has as many half-facets, which `partners` pairs or marks -1."""
    labels = np.arange(count, dtype=np.uint32)
    _label_paired(partners.view(np.uint32), labels)
    return labels.view(np.int32)
