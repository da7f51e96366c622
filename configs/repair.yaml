# 8 robots repair hidden damage on a 4x8 grid graph
problem: {name: repair, robots: 8, height: 4, width: 8, discount: 0.95}
minutes: 3
network: {width: 64, value_width: 48}
improvement: {states: 1024, samples: 2}
evaluation: {states: 8192}
fitting: {policy_batch: 64, value_batch: 256}
scoring: {episodes: 64, final_episodes: 500}
rollout: {truncate: 10, terminal: steady, samples: 10}  # a full rollout would run 180 stages
