# 4 spiders and 2 flies on a 10x10 grid (the default)
problem: {name: spiders, height: 10, width: 10, spiders: 4, flies: 2}
minutes: 3
