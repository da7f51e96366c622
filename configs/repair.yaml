# 8 robots repair hidden damage on a 4x8 grid graph
problem: {name: repair, robots: 8, height: 4, width: 8, discount: 0.95}
minutes: 3
rollout: {truncate: 10, terminal: steady, samples: 10}  # a full rollout would run 180 stages
