# One job with its state on a volume. First: kubectl create configmap graphcpd-model --from-file=model.npz
# A model over 1 MiB does not fit a ConfigMap, and belongs in the image or on a volume.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: graphcpd
spec:
  serviceName: graphcpd
  # A second replica would be a second job, not a bigger one. Scale with --processes.
  replicas: 1
  selector:
    matchLabels: {app: graphcpd}
  template:
    metadata:
      labels: {app: graphcpd}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      terminationGracePeriodSeconds: 60
      containers:
        - name: graphcpd
          # Without a tag, Kubernetes would pull it at every start, even where the node has it. Add your registry.
          image: graphcpd:0.1.0
          imagePullPolicy: IfNotPresent
          args:
            - run
            - --model=/data/model.npz
            - --input=kafka://kafka:9092/sensors
            - --output=kafka://kafka:9092/sensor-alarms
            - --dead-letters=kafka://kafka:9092/sensor-rejects
            - --state=/state
            - --metrics=0.0.0.0:9464
          env:
            - {name: GRAPHCPD_LOG_FORMAT, value: json}
          ports:
            - {name: metrics, containerPort: 9464}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            initialDelaySeconds: 30
            periodSeconds: 20
          securityContext: {allowPrivilegeEscalation: false}
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: model, mountPath: /data, readOnly: true}
      volumes:
        - name: model
          configMap: {name: graphcpd-model}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
