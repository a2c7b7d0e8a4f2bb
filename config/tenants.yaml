# Several tenants on one cache. Each has its share, and none can evict another.
#
#   tenure serve --config config/tenants.yaml
#   curl -I -H 'Host: shop.example.com' http://127.0.0.1:8080/logo.png

listen: 127.0.0.1:8080

storage:
  devices:
    - {path: ~/.cache/tenure/tenants.dat, size: 10GiB}

# The remaining 20% is the `default` partition, for routes that name none.
partitions:
  shop: {share: 50%}
  # Today's pictures replace yesterday's, so recency matters more than popularity.
  news: {share: 30%, policy: lru}

origins:
  shop:
    url: http://127.0.0.1:9001
  news:
    url: http://127.0.0.1:9002
  blogs:
    url: http://127.0.0.1:9003

routes:
  - name: shop
    host: shop.example.com
    origin: shop
    partition: shop

  # The nightly backup gets the shop's hits, but stores nothing and makes nothing popular.
  - name: shop-backup
    host: backup.shop.example.com
    origin: shop
    partition: shop
    read_only: true

  - name: news
    host: news.example.com
    origin: news
    partition: news
    ttl: {default: 5m}

  # One origin serves every blog, and tells them apart by Host.
  - name: blogs
    host: "*.blogs.example.com"
    origin: blogs
    preserve_host: true

access_log: {path: "-", format: json}
