<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="isotest" tests="{{ totals.tests }}" failures="{{ totals.failures }}" errors="{{ totals.errors }}" time="{{ totals.time }}">
{% for suite in suites %}
  <testsuite name="{{ suite.name }}" tests="{{ suite.totals.tests }}" failures="{{ suite.totals.failures }}" errors="{{ suite.totals.errors }}" skipped="{{ suite.totals.skipped }}" time="{{ suite.totals.time }}" timestamp="{{ timestamp }}">
    <properties>
    {% for name, value in properties %}
      <property name="{{ name }}" value="{{ value }}"/>
    {% endfor %}
    </properties>
  {% for case in suite.cases %}
    <testcase name="{{ case.name }}" classname="{{ suite.class }}" time="{{ case.time }}">
    {% if case.element == "skipped" %}
      <skipped>{{ case.details }}</skipped>
    {% elif case.element %}
      <{{ case.element }} type="{{ case.kind }}" message="{{ case.message }}">{{ case.details }}</{{ case.element }}>
    {% endif %}
    {% if case.output %}
      <system-out>{{ case.output }}</system-out>
    {% endif %}
    </testcase>
  {% endfor %}
  </testsuite>
{% endfor %}
</testsuites>
