apiVersion: v1
kind: Service
metadata:
  name: gridmon
spec:
  clusterIP: None
  # A replica that has lost its broker is not ready, and must still be scraped to say so.
  publishNotReadyAddresses: true
  selector: {app: gridmon}
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gridmon
spec:
  serviceName: gridmon
  replicas: 2 # As replicas.count in gridmon.toml.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: gridmon}
  template:
    metadata:
      labels: {app: gridmon}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gridmon
          image: gridmon:local
          ports:
            - {name: http, containerPort: 9464}
          # Ten minutes to restore a large fleet's checkpoints.
          startupProbe:
            httpGet: {path: /-/healthy, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
            timeoutSeconds: 5
          # For 1,000 feeders (docs/scaling.md), and for reconstructing here while Dask is away.
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/gridmon}
            - {name: config, mountPath: /etc/gridmon, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/gridmon, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: gridmon}}
        - {name: secrets, secret: {secretName: gridmon}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        # Block storage: SQLite and the lock are not safe on a network file system.
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 16Gi}
