# Three runners tagged bench-1 to bench-3, each wired to its own device, with isotest installed.
stages: [test, report]

workflow:
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"

shard:
  stage: test
  parallel:
    matrix:
      - SHARD: ["1", "2", "3"]
  tags: ["bench-$SHARD"]
  resource_group: bench-$SHARD
  script:
    - isotest run --bench "benches/bench-$SHARD.yaml" --shard "$SHARD/3"
      --seed "$CI_PIPELINE_ID" --out "shards/$SHARD"
  allow_failure:
    exit_codes: [1, 3] # the merged run gives the verdict
  artifacts:
    when: always
    paths: [shards/]
    expire_in: 1 day

report:
  stage: report
  when: always
  tags: [bench-1]
  cache:
    key: isotest-baseline
    paths: [baseline/]
    when: always
  script:
    - if [ -f baseline/results.json ]; then set -- --baseline baseline; else set --; fi
    - isotest report shards/* --out report --known-failures known-failures.yaml "$@"
  after_script:
    # A night with a broken lab or a missing shard leaves the old baseline in place.
    - |
      if grep -qs '"usable_as_baseline": true' report/results.json; then
        mkdir -p baseline && cp report/results.json baseline/
      fi
  artifacts:
    when: always
    paths: [report/]
    reports:
      junit: report/junit.xml
