# 16 spiders and 8 flies on a 20x20 grid
problem: {name: spiders, height: 20, width: 20, spiders: 16, flies: 8}
minutes: 3
