organism: {name: primes}

agents:
  - name: division
    description: Tries the divisors up to a thousand
    payload_class: prime_voters.Question
    handler: prime_voters.by_division

  - name: fermat
    description: Fermat's test, which a Carmichael number fools
    payload_class: prime_voters.Question
    handler: prime_voters.by_fermat

  - name: miller-rabin
    description: The strong form of Fermat's test
    payload_class: prime_voters.Question
    handler: prime_voters.by_miller_rabin
