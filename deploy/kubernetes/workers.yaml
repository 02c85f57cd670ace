# Several workers in one consumer group. They need the Secret `stream-valuer` and the claim
# `stream-valuer-corpus`: see docs/deployment.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: stream-valuer
data:
  # Read by `init`. The corpus and the game must never change for a group.
  CORPUS: /corpus/corpus.parquet
  STREAM_VALUER_METRIC: cosine
  STREAM_VALUER_INDEX: auto
  # Read by `serve`.
  STREAM_VALUER_KAFKA: kafka:9092
  STREAM_VALUER_TOPIC: queries
  STREAM_VALUER_GROUP: stream-valuer
  STREAM_VALUER_LOG_FORMAT: json
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stream-valuer
spec:
  serviceName: stream-valuer-workers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: stream-valuer
  template:
    metadata:
      labels:
        app.kubernetes.io/name: stream-valuer
    spec:
      # Or the Service below would set STREAM_VALUER_PORT to a tcp:// address.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: stream-valuer
      initContainers:
        # An empty volume gets the corpus here, and its totals from Kafka once the worker runs.
        - name: init
          image: &image stream-valuer:1.1.0
          command:
            - sh
            - -euc
            - test -f "$STREAM_VALUER_DIR/store.json" || stream-valuer init "$CORPUS"
          # The Secret is for a command that signs in to Kafka here, such as `accept-gap`.
          envFrom: &settings
            - configMapRef:
                name: stream-valuer
            - secretRef:
                name: stream-valuer
          # A container sees all of the node's cores, whatever its limit.
          env: &threads
            - name: NUMBA_NUM_THREADS
              valueFrom:
                resourceFieldRef:
                  resource: limits.cpu
            - name: OMP_NUM_THREADS
              value: $(NUMBA_NUM_THREADS)
          resources: &resources
            requests: { cpu: "2", memory: 4Gi }
            limits: { cpu: "2", memory: 4Gi }
          securityContext: &restricted
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
            - { name: corpus, mountPath: /corpus, readOnly: true }
      containers:
        - name: worker
          image: *image
          envFrom: *settings
          env: *threads
          resources: *resources
          securityContext: *restricted
          ports:
            - { name: http, containerPort: 8000 }
          # A first start compiles kernels and reads the group's snapshots before it answers.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: tmp
          emptyDir: {}
        - name: corpus
          persistentVolumeClaim:
            claimName: stream-valuer-corpus
            readOnly: true
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
---
# Any ready worker, since each answers for the whole stream.
apiVersion: v1
kind: Service
metadata:
  name: stream-valuer
spec:
  selector:
    app.kubernetes.io/name: stream-valuer
  ports:
    - { name: http, port: 8000, targetPort: http }
---
# Each worker by name, ready or not, such as stream-valuer-0.stream-valuer-workers.
apiVersion: v1
kind: Service
metadata:
  name: stream-valuer-workers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: stream-valuer
  ports:
    - { name: http, port: 8000, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stream-valuer
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: stream-valuer
