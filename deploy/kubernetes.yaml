# Three cache nodes behind HAProxy. Clients use the Service tenure-balancer. Set the image and the
# origin, and make the token first:
#
#   kubectl create secret generic tenure --from-literal=admin-token=$(openssl rand -hex 16)

apiVersion: v1
kind: ConfigMap
metadata:
  name: tenure
data:
  tenure.yaml: |
    listen: 0.0.0.0:8080
    workers: 2
    # To log the real clients, list the pods' network under trusted_proxies.
    admin:
      listen: 0.0.0.0:9180
      token: ${ADMIN_TOKEN}
    storage:
      devices:
        - {path: /var/cache/tenure/tenure.dat, size: 90GiB}
      memory: 1GiB
    origins:
      main:
        url: https://img.example.com
    routes:
      - origin: main
---
# Headless: the name tenure has every pod's address, and tenure-0.tenure has one pod's.
apiVersion: v1
kind: Service
metadata:
  name: tenure
spec:
  clusterIP: None
  # A pod takes the purges that it missed before it is ready.
  publishNotReadyAddresses: true
  selector: {app: tenure}
  ports:
    - {name: http, port: 8080}
    - {name: admin, port: 9180}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tenure
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: tenure}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tenure
spec:
  serviceName: tenure
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: tenure}
  template:
    metadata:
      labels: {app: tenure}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9180"
    spec:
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        # Otherwise each start would make the cache file readable by its group.
        fsGroupChangePolicy: OnRootMismatch
        # For io_uring, copy seccomp.json to the kubelet's seccomp folder and use
        # {type: Localhost, localhostProfile: seccomp.json}.
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: tenure}
      containers:
        - name: tenure
          image: registry.example.com/tenure:0.1.0
          # The wait outlasts the 30 s for which the cluster's DNS may cache a pod's old address.
          args: [serve, --config, /etc/tenure/tenure.yaml, --wait-for-purges, 35s]
          env:
            - name: ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: tenure, key: admin-token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9180}
          # The admin port answers once the index is loaded.
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          lifecycle:
            # Time for balancers to learn that the pod is going, before it stops accepting.
            preStop:
              sleep: {seconds: 5}
          # Memory covers the RAM tier, the index and the connections.
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/tenure, readOnly: true}
            - {name: cache, mountPath: /var/cache/tenure}
            - {name: index, mountPath: /dev/shm}
      volumes:
        - name: settings
          configMap: {name: tenure}
        # Outlasts a crash of the container. A new pod starts from the checkpoint instead.
        - name: index
          emptyDir: {medium: Memory, sizeLimit: 512Mi}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
# The same settings as in haproxy.cfg, which explains them.
apiVersion: v1
kind: ConfigMap
metadata:
  name: tenure-balancer
data:
  haproxy.cfg: |
    global
        maxconn 20000

    resolvers dns
        parse-resolv-conf
        hold nx 5s
        hold valid 5s

    defaults
        mode http
        timeout connect 1s
        timeout http-request 20s
        timeout client 2m
        timeout server 2m

    frontend clients
        bind :8080
        option forwardfor
        default_backend tenure

    backend tenure
        balance uri whole path-only
        hash-type consistent sdbm avalanche
        hash-balance-factor 200
        http-reuse always

        retries 3
        option redispatch 1
        retry-on conn-failure empty-response
        http-request disable-l7-retry unless METH_GET

        option httpchk GET /readyz
        default-server check inter 1s fall 2 rise 1 weight 100 resolvers dns resolve-prefer ipv4 init-addr none

        # A pod's name outlasts its address, so each pod keeps its place on the ring. A name that
        # does not exist is skipped: add lines to scale beyond six.
        server cache-1 "tenure-0.tenure.${NAMESPACE}.svc.cluster.local:8080" id 1 port 9180
        server cache-2 "tenure-1.tenure.${NAMESPACE}.svc.cluster.local:8080" id 2 port 9180
        server cache-3 "tenure-2.tenure.${NAMESPACE}.svc.cluster.local:8080" id 3 port 9180
        server cache-4 "tenure-3.tenure.${NAMESPACE}.svc.cluster.local:8080" id 4 port 9180
        server cache-5 "tenure-4.tenure.${NAMESPACE}.svc.cluster.local:8080" id 5 port 9180
        server cache-6 "tenure-5.tenure.${NAMESPACE}.svc.cluster.local:8080" id 6 port 9180
---
apiVersion: v1
kind: Service
metadata:
  name: tenure-balancer
spec:
  selector: {app: tenure-balancer}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tenure-balancer
spec:
  replicas: 2
  selector:
    matchLabels: {app: tenure-balancer}
  template:
    metadata:
      labels: {app: tenure-balancer}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: haproxy
          image: haproxy:3.2
          args: [haproxy, -f, /etc/haproxy/haproxy.cfg]
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/haproxy, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: tenure-balancer}
