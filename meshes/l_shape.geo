// The unit square without its upper right quarter, refined at the re-entrant corner.

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 0.5, 0};
Point(4) = {0.5, 0.5, 0};
Point(5) = {0.5, 1, 0};
Point(6) = {0, 1, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("domain", 1) = {1};
Physical Curve("bottom", 1) = {1};
Physical Curve("right", 2) = {2};
Physical Curve("top", 3) = {5};
Physical Curve("left", 4) = {6};
Physical Curve("notch", 5) = {3, 4};

Field[1] = Distance;
Field[1].PointsList = {4};
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = 0.006;
Field[2].SizeMax = 0.045;
Field[2].DistMin = 0.01;
Field[2].DistMax = 0.45;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
