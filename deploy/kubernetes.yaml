# Three nodes, reached as tenure-0.tenure, tenure-1.tenure and tenure-2.tenure. Set the image and
# the origin, and make the token first:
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
# Headless: a balancer in front hashes URLs to pods, as haproxy.cfg does.
apiVersion: v1
kind: Service
metadata:
  name: tenure
spec:
  clusterIP: None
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
          args: [serve, --config, /etc/tenure/tenure.yaml]
          env:
            - name: ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: tenure, key: admin-token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9180}
          # The admin port answers once the index is loaded.
          startupProbe:
            httpGet: {path: /readyz, port: admin}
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
