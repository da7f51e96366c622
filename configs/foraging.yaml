# level-based foraging: 3 agents and 5 foods on a 15x15 grid, for 50 stages
problem: {name: foraging, height: 15, width: 15, agents: 3, foods: 5, max_level: 2, horizon: 50}
minutes: 3
