storage:
  # Small enough that the traffic fills it within a minute, after which the policy has to choose.
  devices: [{path: tenure.dat, size: 32MiB}]
  memory: 8MiB
  shared_memory: index
# Fits the lowest usual limit of open files, so that the demo starts without a warning.
limits: {connections: 256}
# In a full cache, a picture that one person has seen twice would lose to the traffic's favourites.
partitions:
  gallery: {share: 10%, policy: lru}
origins:
  pictures: {url: "http://{origin}"}
routes:
  - {name: gallery, prefix: /gallery/, origin: pictures, partition: gallery}
  - {origin: pictures}
