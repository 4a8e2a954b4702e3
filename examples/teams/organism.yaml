organism:
  name: teams-example
  description: Two small programs tidy the text files of a folder

teams:
  roots: ["${TEAM_ROOT:-.}"]
  programs:
    finder: {command: [./member.py, find]}
    fixer: {command: [./member.py, fix]}
