# 2 spiders and 2 flies on a 7x7 grid, small enough to solve exactly
problem: {name: spiders, height: 7, width: 7, spiders: 2, flies: 2}
optimum: 6.5411  # from `approx-mapi solve spiders-small`
minutes: 3
