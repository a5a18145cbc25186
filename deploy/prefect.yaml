# A deployment for a Prefect work pool whose workers have lostat installed. From this folder:
#   LOSTAT_OUT=/results/multinomial-max.zarr prefect deploy --all
name: lostat
pull: []  # the flow comes from the installed package

deployments:
  - name: multinomial-max-nightly
    entrypoint: lostat.flows.schedule.scheduled_study
    parameters:
      study: multinomial-max
      out: "{{ $LOSTAT_OUT }}"
      add_replications: 1000
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    # No concurrency limit: a killed run would keep its slot. The cube's lock refuses a second run.
    work_pool:
      name: lostat
