"""What the commands of `maxid` do once their arguments are parsed."""
